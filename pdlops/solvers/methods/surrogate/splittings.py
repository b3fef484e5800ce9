"""Three ways to join the regularizer's sweeps to the surrogate.

Each works in rounds, and its steps start from the problem's own scales. The numbers were tuned on
photographs, phantoms and volumes under several blurs and noise levels. `tests/sweep/run_cost.py`
shows the effect of a change.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import sampling_stride
from pdlops.solvers.methods.surrogate.quadratic import LONGEST_MOVE, Surrogate
from pdlops.solvers.methods.surrogate.sweeps import Sweeps

# Flat regions take ever larger dual steps to settle, so those grow as (1 + steps / this)^power.
_SLOW_START, _GROWTH = 40, 0.4
# A step size moves by the root of the ratio that would balance it, since a whole one sets it
# swinging. The ratio is limited to this range, and taken in rounds this share of the run apart.
_WIDEST_RATIO, _BALANCE_EVERY, _FIRST_BALANCE = 10.0, 0.1, 4
# It is also drawn back to where it would be untouched, by this share, or it can run away.
_RETURN = 0.08
# So many points tell that ratio well enough.
_SAMPLE = 20_000
# More sweeps than this in a round only let the multiplier and the target go stale.
_MOST_SWEEPS = 40
# A surrogate that is not exact is worth a new pair of products once a batch of rounds moves x by
# less than this share of its way since the last pair, or after so many batches.
_SETTLED, _MOST_BATCHES = 0.25, 8


class Splitting(ABC):
    """Minimizes the regularizer plus the surrogate's fidelity, a `round` at a time."""

    name: ClassVar[str]
    saved: ClassVar[dict[str, str]] = {
        "sweeps": "sweeps",
        "model": "surrogate",
        "rounds": "rounds",
        "steps": "steps",
        "cost": "cost",
        "boosts": "_boosts",
        "next_balance": "_next_balance",
    }
    rounds_per_step: ClassVar[int] = 1
    rounds_per_batch: ClassVar[int] = 1
    coupling = 0.0
    """How firmly the two sides were held together in the last round."""

    def __init__(self, sweeps: Sweeps, surrogate: Surrogate, share: float) -> None:
        self.sweeps, self.surrogate = sweeps, surrogate
        self.share = share
        """The mean of the symbol: how much of white noise the operator passes."""
        self.rounds = self.steps = 0
        self.cost = math.nan
        """What the differences cost, as last measured."""
        self._boosts, self._next_balance = [1.0, 1.0], _FIRST_BALANCE

    @abstractmethod
    def round(self) -> None:
        """Move the sweeps' x and duals and the surrogate's position on."""

    def advance(self) -> None:
        """Take the rounds of one step; if the surrogate is not exact, until x has settled."""
        surrogate = self.surrogate
        if surrogate.is_exact:
            for _ in range(self.rounds_per_step):
                self.round()
            return
        for batch in range(_MOST_BATCHES):
            before = surrogate.position.copy()
            for _ in range(self.rounds_per_batch):
                self.round()
            moved = _length(surrogate.position - before, surrogate.symbol)
            if batch and moved <= _SETTLED * _length(surrogate.way(), surrogate.symbol):
                return

    def start_from(self, slope: NDArray, size: float, force: float) -> None:  # noqa: B027
        """Take a guess at the fidelity's gradient, and the norms of x and of that gradient."""

    def rebase(self) -> None:
        """Make the iterate the origin. The surrogate follows."""
        self.sweeps.x[:] = 0

    def measure(self) -> float:
        """Bring `cost` up to date, and return the part of the duality gap that shows here."""
        self.cost, gap = self.sweeps.value_and_gap()
        return gap

    @property
    def strength(self) -> float:
        """The typical length of the dual of a group of differences."""
        return self.sweeps.table.dual_length(self.cost / self.sweeps.points)

    def _sigmas(self, count: int, factor: float) -> NDArray:
        """Return dual steps with which a typical difference moves its dual by a typical length."""
        scale = factor * math.sqrt(self.share) * self.strength**2 * self.sweeps.points / self.cost
        return scale * (1 + (self.steps + np.arange(count)) / _SLOW_START) ** _GROWTH

    def _balances(self) -> bool:
        if self.rounds < self._next_balance:
            return False
        self._next_balance = self.rounds + max(1, int(_BALANCE_EVERY * self.rounds))
        return True

    def _balance(self, which: int, step: float, dual_move: float, primal_move: float) -> None:
        """Move a step size towards the ratio of how far its dual and its argument have moved."""
        if dual_move > 0 and primal_move > 0:
            ratio = min(max(dual_move / primal_move / step, 1 / _WIDEST_RATIO), _WIDEST_RATIO)
            self._boosts[which] = (self._boosts[which] * math.sqrt(ratio)) ** (1 - _RETURN)


def _length(x: NDArray, weights: Any = 1.0) -> float:
    return math.sqrt(abs(float(np.vdot(x, weights * x))))


class DiagonalPDHG(Splitting):
    """A diagonal surrogate is part of the sweeps' own prox."""

    name = "compiled PDHG"
    saved: ClassVar[dict[str, str]] = {**Splitting.saved, "boldness": "_boldness", "miss": "_miss"}
    # Rounds start short, while the multiplier is still being found.
    _FEWEST_SWEEPS, _LENGTHENING = 7, 0.1
    # The surrogate is strongly convex, so the primal step can shrink as in accelerated PDHG. Where
    # its diagonal varies, the faintest entries set a limit.
    _ACCELERATION, _HEAD_START, _SIGMA = 0.33, 6, 0.3
    # The misfit falls at most in proportion to the multiplier, and mostly far slower. So its moves
    # grow bolder each time that they fall short, and more timid once they overshoot.
    _TIMID, _BOLD, _EMBOLDENING = 2.0, 12.0, 1.5

    def __init__(self, sweeps: Sweeps, surrogate: Surrogate, share: float) -> None:
        super().__init__(sweeps, surrogate, share)
        self._boldness, self._miss = self._TIMID, 0.0
        self._aimed_with: NDArray | None = None

    def round(self) -> None:
        sweeps, surrogate = self.sweeps, self.surrogate
        count = min(self._FEWEST_SWEEPS + int(self._LENGTHENING * self.steps), _MOST_SWEEPS)
        if self._aimed_with is not surrogate.slope:
            sweeps.target[:] = -surrogate.least_squares(surrogate.slope, 0.0)
            self._aimed_with = surrogate.slope
        if self.rounds and surrogate.bound is not None:
            self._steer(surrogate.bound)
        stiffness = surrogate.multiplier * self.share / sweeps.squared_norm
        sigmas = stiffness * self._ACCELERATION * (self._HEAD_START + self.steps + np.arange(count))
        if softness := min(group.softness for group in sweeps.table.groups):
            sigmas = np.minimum(sigmas, math.sqrt(stiffness / softness))
        if not isinstance(surrogate.symbol, float):
            sigmas = np.minimum(sigmas, self._sigmas(count, self._SIGMA))
        sweeps.run(surrogate.multiplier * surrogate.symbol, sigmas)
        surrogate.position = sweeps.x
        self.rounds, self.steps = self.rounds + 1, self.steps + count

    def _steer(self, bound: float) -> None:
        surrogate, miss = self.surrogate, LONGEST_MOVE
        least = surrogate.value + float(surrogate.slope @ self.sweeps.target)
        if least < bound:
            miss = math.log(max((surrogate.misfit() - least) / (bound - least), 1e-3)) / 2
        if miss * self._miss > 0:
            self._boldness = min(self._EMBOLDENING * self._boldness, self._BOLD)
        else:
            self._boldness = max(self._boldness / 2, self._TIMID)
        self._miss = miss
        surrogate.steer(self._boldness * miss)


class DouglasRachford(Splitting):
    """Douglas and Rachford's method, between the surrogate's ball and some sweeps.

    It takes few transforms, but the coupling holds back what neither the data nor nearby
    differences determine.
    """

    name = "Douglas-Rachford"
    saved: ClassVar[dict[str, str]] = {
        **Splitting.saved,
        "coupling": "coupling",
        "pull": "_pull",
    }
    rounds_per_batch = 2
    # So many sweeps take as long as the rest of a round.
    _FEWEST_SWEEPS, _LENGTHENING = 11, 0.01
    _SIGMA, _COUPLING = 0.55, 0.33
    # Over-relaxation sets flat regions swinging unless the data damp them. So it fades as the
    # coupling grows to this many times the surrogate's mean curvature.
    _OVERSHOOT, _UNDAMPED = 0.65, 10.0
    # A surrogate that lies above K* K holds x firmly, so the duals can move faster.
    _CORRECTED_SIGMA, _CORRECTED_COUPLING = 1.6, 0.2

    def __init__(self, sweeps: Sweeps, surrogate: Surrogate, share: float) -> None:
        super().__init__(sweeps, surrogate, share)
        self._pull: Any = None
        """The coordinates of the regularizer's subgradient, coupling * (target - x)."""

    def start_from(self, slope: NDArray, size: float, force: float) -> None:
        coordinates = self.surrogate.coordinates
        self.coupling = force / size
        self._pull = -coordinates.of_slope(slope)
        self.sweeps.target[:] = -slope / self.coupling

    def rebase(self) -> None:
        self.sweeps.target[:] -= self.sweeps.x
        super().rebase()

    def round(self) -> None:
        sweeps, surrogate = self.sweeps, self.surrogate
        count, factor, tie = self._FEWEST_SWEEPS, self._CORRECTED_SIGMA, self._CORRECTED_COUPLING
        if surrogate.is_exact:
            count = min(count + int(self._LENGTHENING * self.steps), _MOST_SWEEPS)
            factor, tie = self._SIGMA, self._COUPLING
        sigmas = self._sigmas(count, factor)
        # Between the curvatures of the two sides.
        sides = surrogate.multiplier * self.share * sigmas[-1] * sweeps.squared_norm
        coupling = self._boosts[1] * tie * math.sqrt(sides)
        sigmas *= self._boosts[0]
        before = None
        # Just after a correction, x moves for reasons that have nothing to do with the steps.
        is_calm = surrogate.is_exact or (self.rounds + 1) % self.rounds_per_batch == 0
        if is_calm and self._balances():
            before = self._sampled()

        aim = self._aim(coupling)
        sweeps.run(coupling, sigmas)
        surrogate.position = surrogate.coordinates.of(sweeps.x)
        aim -= surrogate.position
        aim *= coupling
        self._pull, self.coupling = aim, coupling
        self.rounds, self.steps = self.rounds + 1, self.steps + count

        if before is not None:
            moved, turned, duals = map(_length, map(np.subtract, self._sampled(), before))
            self._balance(1, coupling, turned, moved)
            # The primal step is favoured, since x is what drifts longest.
            self._balance(0, sigmas[-1], duals, 2 * math.sqrt(sweeps.squared_norm) * moved)

    def _sampled(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return x, its subgradient and the duals at enough points to tell how far they move."""
        sweeps = self.sweeps
        stride = sampling_stride(sweeps.points, _SAMPLE)
        x, target = sweeps.x[::stride].copy(), sweeps.target[::stride]
        return x, self.coupling * (target - x), sweeps.duals[:, ::stride].copy()

    def _aim(self, coupling: float) -> NDArray:
        """Set the sweeps' target, and return its coordinates."""
        sweeps, surrogate = self.sweeps, self.surrogate
        looseness = coupling / (self._UNDAMPED * surrogate.multiplier * self.share)
        relaxation = 1 + self._OVERSHOOT / (1 + looseness)
        coordinates, lag = surrogate.coordinates, self._pull / coupling
        move = surrogate.step(self._pull, coordinates.real(coupling))
        aim = surrogate.position + relaxation * move + lag
        if coordinates.is_complete:
            sweeps.target[:] = coordinates.back(aim.copy())
        else:  # where the data have no say, the move only undoes the lag
            unseen = (1 - relaxation) * self.coupling / coupling * (sweeps.target - sweeps.x)
            unseen -= relaxation * surrogate.multiplier / coupling * surrogate.unseen
            sweeps.target[:] = sweeps.x + unseen + coordinates.back(relaxation * (move + lag))
        return aim


class ADMM(Splitting):
    """ADMM, whose primal step inverts the surrogate and the differences' Laplacian in one basis.

    Every step takes a pair of transforms, but smooth changes of x come as fast as rough ones. The
    separable term gets a dual variable, so x keeps its bounds only in the limit.
    """

    name = "ADMM"
    saved: ClassVar[dict[str, str]] = {**Splitting.saved, "own_dual": "_own_dual"}
    _STEPS, _SIGMA, _OWN_SIGMA, _RELAXATION = 6, 0.6, 0.06, 1.9

    def __init__(
        self, sweeps: Sweeps, surrogate: Surrogate, share: float, laplacian: NDArray
    ) -> None:
        super().__init__(sweeps, surrogate, share)
        # Nothing may hold a constant x, and rounding errors must not be divided by zero there.
        self._laplacian = np.maximum(laplacian, 0.1 * laplacian[laplacian > 0].min())
        own = sweeps.table.own
        self._own_dual: Any = None
        if own.has_bounds or own.has_curvature:
            self._own_dual = np.zeros_like(sweeps.x)

    def round(self) -> None:
        sweeps, surrogate = self.sweeps, self.surrogate
        prior = float(self._sigmas(1, self._SIGMA)[0])
        sigma, own_sigma = self._boosts[0] * prior, 0.0
        if self._own_dual is not None:
            own_sigma = self._boosts[1] * self._OWN_SIGMA * prior * sweeps.squared_norm
        before = None
        if self._balances():
            before = surrogate.position.copy(), sweeps.duals.copy(), self._own_dual
        coupling = sigma * self._laplacian + own_sigma
        for index in range(self._STEPS):
            # The last step is a plain one, which leaves the duals within their bounds.
            relaxation = self._RELAXATION if index < self._STEPS - 1 else 1.0
            self._step(coupling, sigma, own_sigma, relaxation)
        self.coupling = sigma + own_sigma
        self.rounds, self.steps = self.rounds + 1, self.steps + self._STEPS

        if before is not None:
            moved = surrogate.position - before[0]
            duals = _length(sweeps.duals - before[1])
            self._balance(0, sigma, duals, _length(moved, self._laplacian))
            if self._own_dual is not None:
                self._balance(1, own_sigma, _length(self._own_dual - before[2]), _length(moved))

    def _step(self, coupling: NDArray, sigma: float, own_sigma: float, relaxation: float) -> None:
        sweeps, surrogate, dual = self.sweeps, self.surrogate, self._own_dual
        slope = sweeps.slope() if dual is None else sweeps.slope() + dual
        move = surrogate.step(surrogate.coordinates.of_slope(slope), coupling)
        surrogate.position += relaxation * move
        move = surrogate.coordinates.back(move)
        ahead = sweeps.x + 2 * move
        sweeps.x[:] += relaxation * move
        sweeps.ascend(ahead, sigma, relaxation)
        if dual is not None:
            sweeps.target[:] = ahead + dual / own_sigma
            self._own_dual = dual + relaxation * own_sigma * (ahead - sweeps.prox(own_sigma))
