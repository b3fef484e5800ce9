"""A separable regularizer under a surrogate of low rank, by Newton's method on the dual.

Proximal steps make the dual smooth, as in Li, Sun and Toh, "A highly efficient semismooth Newton
augmented Lagrangian method for solving Lasso problems", SIAM Journal on Optimization 28, 2018.
"""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pdlops.solvers.dense import cholesky_solve
from pdlops.solvers.methods.surrogate.coordinates import Projected
from pdlops.solvers.methods.surrogate.quadratic import Surrogate
from pdlops.solvers.methods.surrogate.splittings import Splitting
from pdlops.solvers.methods.surrogate.sweeps import Sweeps

# The center moves on once Newton's decrement is this share of what its step gains. The coupling
# then falls by a factor, down to where rounding in the singular vectors would show in x.
_SOLVED, _LOOSENING, _ABOVE_ROUNDING = 0.01, 3.0, 1e4
# A step is cut back until the slope along it has shrunk to this share.
_FLAT_ENOUGH, _MOST_CUTS = 0.1, 20
# The ball's own term is straight along the dual. A trace of curvature keeps the Hessian definite.
_NEARLY_ALL = 0.999


class DualNewton(Splitting):
    """Minimizes the problem plus coupling ||x - center||^2 / 2, then moves the center to x.

    With A = sqrt(symbol) V and b = slope / sqrt(symbol), q is a constant plus ||A x + b||^2. The
    dual w is the multiplier times that residual, and x is a prox at center - A* w / coupling. The
    Hessian has a row for each singular vector, and involves only the entries that are free to move.
    """

    name = "Newton's method"
    saved: ClassVar[dict[str, str]] = {
        **Splitting.saved,
        "coupling": "coupling",
        "least_coupling": "_least_coupling",
        "dual": "_dual",
        "center": "_center",
        "unsettled": "_unsettled",
    }
    rounds_per_step = 4

    def __init__(self, sweeps: Sweeps, surrogate: Surrogate, share: float) -> None:
        super().__init__(sweeps, surrogate, share)
        assert isinstance(surrogate.coordinates, Projected)
        self._basis, self._roots = surrogate.coordinates, np.sqrt(surrogate.symbol)
        self._dual: Any = None
        self._center = np.zeros_like(sweeps.x)
        self._least_coupling = self._unsettled = math.nan

    def start_from(self, slope: NDArray, size: float, force: float) -> None:
        self.coupling, self._unsettled = force / size, force * size
        self._least_coupling = _ABOVE_ROUNDING * self._basis.rounding * self.coupling
        self._center = np.zeros_like(self._center)
        self._dual = self._basis.of_slope(slope) / self._roots
        if not self._dual.any():
            residual = self.surrogate.slope / self._roots
            self._dual = residual * (force / np.linalg.norm(self.surrogate.slope))

    def rebase(self) -> None:
        self._center = self._center - self.sweeps.x
        super().rebase()

    def measure(self) -> float:
        self.cost = 0.0
        return self._unsettled

    def round(self) -> None:
        sweeps, surrogate, basis, roots = self.sweeps, self.surrogate, self._basis, self._roots
        tie, offset, dual = self.coupling * basis.stiffness, surrogate.slope / roots, self._dual
        room = (
            None
            if surrogate.bound is None
            else surrogate.bound - surrogate.value + float(offset @ offset)
        )
        if not 0 < np.linalg.norm(dual) < math.inf or (room is not None and not room > 0):
            surrogate.multiplier = (
                math.inf
            )  # the ball is empty or does not bind, which ends the run
            return

        def multiplier(dual: NDArray) -> float:
            return surrogate.multiplier if room is None else float(np.linalg.norm(dual)) / room**0.5

        def move_to(target: NDArray) -> NDArray:
            sweeps.target[:] = target
            return sweeps.prox(tie)

        surrogate.multiplier = multiplier(dual)
        push = basis.back(roots * dual) + surrogate.multiplier * surrogate.unseen
        target = self._center - push / self.coupling
        x = move_to(target)
        gradient = dual / surrogate.multiplier - offset - roots * basis.of(x)
        hessian = roots * basis.gram(sweeps.compliance(x, tie)) * roots[:, None]
        hessian[np.diag_indices_from(hessian)] += 1 / surrogate.multiplier
        if room is not None:
            hessian -= _NEARLY_ALL / surrogate.multiplier * np.outer(dual, dual) / (dual @ dual)
        direction = -_solved(hessian, gradient)
        decrement = -float(gradient @ direction)

        # Along the direction the slope rises, and takes no product to evaluate.
        shift = basis.back(roots * direction)
        weights, length = shift * basis.stiffness, 1.0
        low, high = 0.0, 1.0
        for _ in range(_MOST_CUTS):
            x, moved = move_to(target - length / self.coupling * shift), dual + length * direction
            slope = float((moved / multiplier(moved) - offset) @ direction - weights @ x)
            if abs(slope) <= _FLAT_ENOUGH * decrement or (slope < 0 and length == 1):
                break
            low, high = (length, high) if slope < 0 else (low, length)
            length = (low + high) / 2 if low else high / 4

        self._dual, sweeps.x[:], surrogate.multiplier = moved, x, multiplier(moved)
        surrogate.position = basis.of(x)
        self.rounds, self.steps = self.rounds + 1, self.steps + 1
        gain = float((x - self._center) @ (tie * (x - self._center)))
        if decrement <= _SOLVED * gain:
            self._center = x
            self.coupling = max(self.coupling / _LOOSENING, self._least_coupling)
        self._unsettled = gain + decrement


def _solved(matrix: NDArray, vector: NDArray) -> NDArray:
    """Solve with a positive definite matrix, which rounding may have made slightly indefinite."""
    try:
        return cholesky_solve(matrix, vector)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(matrix, vector, rcond=None)[0]
