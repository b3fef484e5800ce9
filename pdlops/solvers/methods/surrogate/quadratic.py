"""The quadratic surrogate for the squared misfit, and the multiplier that prices it."""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pdlops.solvers.methods.surrogate import kernels
from pdlops.solvers.methods.surrogate.coordinates import Entries

# Where a step shows the surrogate to be too low, it is raised a little more than that. If it was
# far too low, the momentum is dropped as well.
_SPARE, _FAR_TOO_LOW = 1.05, 1.3
# The k-th step since then is extrapolated by k / (k + this).
_MOMENTUM_DELAY = 2
# The logarithm of the multiplier moves by at most this at once. Newton's method on it goes on in
# the next round once its moves are short.
LONGEST_MOVE, _SHORT_MOVE, _MOST_TRIES = 0.7, 0.1, 3
# The ball of a surrogate that lies above K* K may be empty, and would drive the multiplier up
# without end. So between two corrections that moves by these factors at most, and it does not rise
# while the misfit would reach the bound anyway, at its present pace, within so many corrections.
_MOST_RISE, _MOST_FALL, _FORESIGHT = 1.33, 2.5, 8.0


class Surrogate:
    """q(c) = value + 2 <slope, c> + <c, symbol c>, in the coordinates c of a displacement.

    K is scaled to have norm 1. The fidelity is multiplier q / 2, and the multiplier is steered
    until q is ``bound``, or stays as it is if that is None. A surrogate that is not exact must lie
    above the true misfit.
    """

    saved: ClassVar[dict[str, str]] = {
        "symbol": "symbol",
        "value": "value",
        "slope": "slope",
        "position": "position",
        "unseen": "unseen",
        "multiplier": "multiplier",
        "limits": "limits",
        "truth": "_true_slope",
        "lead": "_lead",
        "streak": "_streak",
    }

    def __init__(
        self, coordinates: Entries, symbol: Any, bound: float | None, *, is_exact: bool
    ) -> None:
        self.coordinates, self.symbol = coordinates, symbol
        self.bound, self.is_exact = bound, is_exact
        self.value = self.multiplier = math.nan
        self.slope: Any = None
        self.position: Any = None
        """The coordinates of the iterate."""
        self.unseen: Any = None
        """The part of the true slope that the coordinates leave out, as a displacement."""
        self.forget()

    def forget(self) -> None:
        """Drop what was carried from one origin to the next."""
        self.limits = 0.0, math.inf
        self._true_slope: Any = None
        """That of the misfit at the origin, if the surrogate is not exact."""
        self._lead: Any = None
        """The point at which it touches the true misfit."""
        self._streak = 0

    def misfit(self) -> float:
        """Return q at the iterate."""
        symbol = self.coordinates.real(self.symbol)
        return self.value + kernels.rise(self.position, self.slope, symbol)

    def way(self) -> NDArray:
        """Return the iterate less the point at which the surrogate is true."""
        return self.position if self._lead is None else self.position - self._lead

    def rebase(self, misfit: float, slope: NDArray, change: float, gain: float) -> None:
        """Make the iterate the origin, given the true misfit there and half its gradient.

        A surrogate that is not exact then touches the truth at a point beyond, as in FISTA, where
        that is known by linearity. For it, ``change`` is ||K d||^2 for the displacement d, and
        ``gain`` how much the regularizer has surely risen along d.
        """
        coordinates, step = self.coordinates, self.position
        whole, slope = slope, coordinates.of_slope(slope)
        if not coordinates.is_complete:
            self.unseen = whole / coordinates.stiffness - coordinates.back(slope.copy())
        self.value, self.slope, self.position = misfit, slope, np.zeros_like(slope)
        if self.is_exact:
            return
        earlier, self._true_slope = self._true_slope, slope
        if earlier is None:
            self._limit(math.inf)
            return
        fall = 2 * float(-step @ slope) + change  # of the misfit, without cancellation
        self._limit(fall)

        curved = self.symbol * step
        length = float(step @ curved)
        turned = self._lead is not None and self._lead @ curved > length
        climbed = gain > self.multiplier * fall / 2
        self._streak += 1
        if turned or climbed or change > _FAR_TOO_LOW * length:
            self._streak = 0
        if change > length > 0:
            # Where the symbol is far larger than along this step, it was not at fault.
            rise = np.minimum(self.symbol, 2 * length / float(step @ step))
            self.symbol = self.symbol + (_SPARE * change - length) / (step @ (rise * step)) * rise
            curved, length = self.symbol * step, _SPARE * change
        momentum = self._streak / (self._streak + _MOMENTUM_DELAY)
        self.value += momentum**2 * (length - change)
        self.slope = slope + momentum * (slope - earlier - curved)
        self._lead = momentum * step

    def _limit(self, fall: float) -> None:
        if self.bound is not None:
            arrives = 0 < self.value - self.bound < _FORESIGHT * fall
            highest = self.multiplier if arrives else self.multiplier * _MOST_RISE
            self.limits = self.multiplier / _MOST_FALL, highest

    def steer(self, move: float) -> float:
        """Move the logarithm of the multiplier as far as is allowed, and return how far that is."""
        lowest, highest = self.limits
        wanted = self.multiplier * math.exp(min(max(move, -LONGEST_MOVE), LONGEST_MOVE))
        before, self.multiplier = self.multiplier, min(max(wanted, lowest), highest)
        return math.log(self.multiplier / before)

    def step(self, pull: NDArray, coupling: Any) -> NDArray:
        """Return the m that minimizes the fidelity at position + m and <pull + coupling m/2, m>."""
        real, move = self.coordinates.real, np.empty_like(pull)

        def tried() -> tuple[float, float]:
            surrogate, multiplier = (self.slope, self.symbol), real(self.multiplier)
            return kernels.data_step(self.position, pull, surrogate, coupling, multiplier, move)

        rise, fall = tried()
        for _ in range(_MOST_TRIES):
            if self.bound is None or not fall > 0:
                break
            misfit = max(self.value + rise, 1e-9 * self.bound)
            length = self.steer(math.log(misfit / self.bound) * misfit / (fall * self.multiplier))
            if length:
                rise, fall = tried()
            if abs(length) < _SHORT_MOVE:
                break
        return move

    def least_squares(self, slope: NDArray, ridge: float) -> NDArray:
        """Return the d with (M + ridge) d = slope, or zero where that is singular."""
        curvature = np.asarray(self.symbol + ridge, self.coordinates.real)
        if not ridge:
            curvature = np.where(curvature > 0, curvature, math.inf)
        return self.coordinates.back(self.coordinates.of_slope(slope) / curvature)
