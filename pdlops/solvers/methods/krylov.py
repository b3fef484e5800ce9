"""Tikhonov regularization on a growing subspace, for problems in which all is quadratic.

To minimize R(x) = <x, Q x> / 2 subject to ||A x - b|| <= delta, with the weighted operator A and
data b, it keeps orthonormal V and U such that

    A V = U H,    U e1 = b / ||b||,    G = V* Q V,

and for x = V c solves the small problem

    minimize <c, G c> / 2  subject to  ||H c - ||b|| e1|| <= delta

exactly, with its multiplier m. The next column of V is along Q^-1 (Q x + m A* (A x - b)), with Q^-1
approximated. If Q is the identity, H is bidiagonal and this is hybrid LSQR on the Golub-Kahan
basis (Gazzola, Hansen and Nagy, Numerical Algorithms 81, 2019). It takes about a step for each
degree of freedom of the fit. Where those are many, as on images, see `conjugate_gradients.py`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from pdlops._arrays import Array, entries, inner, largest, norm, quotient
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import relative
from pdlops.solvers import dense
from pdlops.solvers.certificate import Candidate, Certificate, worst
from pdlops.solvers.methods.certified import CertifiedIteration, Plan
from pdlops.solvers.normal_operator import normal_operator
from pdlops.solvers.normal_operator.low_rank import Span
from pdlops.solvers.normal_operator.preconditioner import regularizer_inverse
from pdlops.solvers.problem import Block, Problem

# Keeping k vectors orthogonal costs k passes over them, which must stay small beside a step.
_MOST_ENTRIES, _FEWEST_VECTORS, _MOST_VECTORS = 3e6, 60, 600
_MOST_GENERAL = 150
# Past this many, factorizing a small stored matrix is quicker than solving after every vector.
_MOST_BESIDE_DENSE = 24
# Up to this effective rank of the operator, a fit has fewer degrees of freedom than those vectors.
_FEW_DIRECTIONS = 25
# Aiming this share of tol inside the ball spares the certificate from pricing an excess.
_INSIDE = 1e-4


def has_squares(problem: Problem) -> bool:
    """Tell whether the fidelity is quadratic, or a ball with room inside."""
    return problem.squares is not None and problem.squares.radius != 0


def is_quadratic(term: Block) -> bool:
    functional = term.functional
    return ask.curvature_of(functional) is not None or ask.hessian_form(functional) is not None


def curved(terms: Sequence[Block], curvature: Array, x: Array) -> Array:
    """Return Q x, given the primal term's curvature and the other terms."""
    return sum((t.map.adjoint(t.functional.grad(t.map.forward(x))) for t in terms), curvature * x)


def capacity(problem: Problem) -> int:
    """Return how many vectors the method may keep; 0 if it does not suit the problem."""
    terms, own = problem.penalties, ask.uncentered(problem.primal)[0]
    if not has_squares(problem) or ask.curvature_of(own) is None:
        return 0
    if type(problem.domain) is not np.ndarray or not all(map(is_quadratic, terms)):
        return 0
    if all(map(ask.is_zero, [own, *(term.functional for term in terms)])):
        return 0
    room = int(_MOST_ENTRIES / (entries(problem.domain) + entries(problem.y)))
    if room < _FEWEST_VECTORS or (terms and not _inverse_guides(problem)):
        return 0
    if terms and problem.data.map.matrix is not None and dense.is_affordable(problem):
        return _MOST_BESIDE_DENSE
    return min(room, _MOST_GENERAL if terms else _MOST_VECTORS)


def _inverse_guides(problem: Problem) -> bool:
    """Tell whether the regularizers' inverse leads to the solution in few steps.

    On an image it does not, and a flat unknown may be one, unless its differences say otherwise.
    """
    terms = problem.penalties
    if any(ask.hessian_form(term.functional) for term in terms):
        form = _factorized(problem)
        return form is not None and (form.is_dense or _has_few_directions(problem))
    shapes = [problem.domain.shape, *(getattr(t.map.operator, "dims", ()) for t in terms)]
    if max(map(np.size, shapes)) > 1:
        return False
    is_signal = all(term.map.stencil is not None or term.map.is_identity for term in terms)
    return is_signal or dense.is_affordable(problem) or _has_few_directions(problem)


def _factorized(problem: Problem) -> Any:
    """Return the form of a sole quadratic term, if it has an inverse."""
    first, *others = problem.penalties
    form = ask.hessian_form(first.functional) if first.map.is_identity and not others else None
    return form if form is not None and form.inverse is not None else None


def _has_few_directions(problem: Problem) -> bool:
    if problem.samples <= _MOST_GENERAL:
        return True
    return normal_operator(problem).probes.rank <= _FEW_DIRECTIONS


class GolubKahan(CertifiedIteration):
    """Solves the problem exactly on x = center + V c, then adds one vector to V.

    With the weighted operator A, A V = U H for orthonormal U, whose first column is along the
    weighted misfit of the center. So the problem in c is small.
    """

    name, method = "golub_kahan", "a Krylov subspace method"
    saved: ClassVar[dict[str, str]] = {
        **CertifiedIteration.saved,
        "V": "V",
        "U": "U",
        "AtU": "AtU",
        "H": "H",
        "gram": "gram",
        "direction": "direction",
    }

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return plan.precondition and capacity(plan.problem) > 0

    def __init__(self, plan: Plan, x: Array, duals: list[Array]) -> None:
        problem = plan.problem
        fit: Any = problem.squares
        self._radius = fit.radius and fit.radius * (1 - _INSIDE * plan.tol)
        self._weights = fit.weights
        self._terms, self._capacity = problem.penalties, capacity(problem)
        self._curvature: Any = ask.curvature_of(ask.uncentered(problem.primal)[0])
        self._is_plain = isinstance(self._curvature, float) and not self._terms
        form = _factorized(problem) if self._terms else None
        self._inverse = regularizer_inverse(problem) if form is None else form.inverse
        # Then the approximate inverse is exact, and can move all of the error into the pairs' gaps.
        self._is_exact = not problem.smooth and all(
            t.map.stencil is not None and isinstance(ask.curvature_of(t.functional), float)
            for t in self._terms
        )
        super().__init__(plan, x, duals, "regularizers" if self._is_exact else "auto")
        # Any point where the regularizers' gradient vanishes will do.
        self._center = problem.default_start
        self._is_off_center = bool(norm(self._gradient(self._center)))
        misfit = -problem.data.forward(self._center) if norm(self._center) else problem.y
        self._misfit = norm(misfit := self._weights * misfit)
        self.V, self.U, self.AtU = Span(x * 0), Span(0 * problem.y), Span(x * 0)
        self.H, self.gram = np.zeros((1, 0)), np.zeros((0, 0))
        self.direction = self._add_left(misfit / (self._misfit or 1))

    def recover(self) -> None:
        self.gave_up = True

    def _gradient(self, x: Array) -> Array:
        """Return that of the regularizers."""
        slope = self.problem.primal.grad(x)
        return sum((t.map.adjoint(t.functional.grad(t.forward(x))) for t in self._terms), slope)

    def _add_left(self, u: Array) -> Array:
        back = self.problem.data.map.adjoint(self._weights * u)
        self.U.append(u)
        self.AtU.append(back)
        return back

    def step(self) -> None:
        wanted = self._inverse(self.direction / (norm(self.direction) or 1))
        v = self.V.orthogonalized(wanted)[0]
        length = norm(v)
        if (
            self._is_off_center
            or not length > 10 * self.problem.rounding * norm(wanted)
            or self._misfit <= (self._radius or 0)
        ):
            self.gave_up = True
            return
        self._extend(v / length)
        size = len(self.V)
        full = size >= min(self._capacity, 2 * entries(v))
        if not (self._terms or full or self._is_due(size)):
            self._log(self.residuals[-1])
            return
        self._solve()
        stalled = size > 3 * self.best.step + 20 and worst(self.best_errors) < 1e-3
        self.gave_up = (full or stalled) and not self.verdict

    def _is_due(self, size: int) -> bool:
        """The small problem is solved each time the subspace has grown by an eighth.

        While the radius is out of reach its solution is of no use, and doubling will do.
        """
        if size == 1:
            return True
        if int(8 * math.log(size)) == int(8 * math.log(size - 1)):
            return False
        if self._radius is None or self.checks or size.bit_count() == 1:
            return True
        unreached = np.linalg.qr(self.H, mode="complete").Q[0, -1]
        return bool(abs(unreached) * self._misfit < self._radius)

    def _extend(self, v: Array) -> None:
        self.V.append(v)
        image = self._weights * self.problem.data.map.forward(v)
        u, column = self.U.orthogonalized(image)
        length = norm(u)
        if not length > 10 * self.problem.rounding * norm(image):
            length = 0.0
        self.direction = self._add_left(quotient(u, length))
        self.H = _bordered(self.H)
        self.H[:-1, -1], self.H[-1, -1] = column, length
        if self._is_plain:
            self.gram = self._curvature * np.eye(len(self.V))
            return
        self.gram = _bordered(self.gram)
        self.gram[-1] = self.gram[:, -1] = self.V.products(curved(self._terms, self._curvature, v))

    def _solve(self) -> None:
        problem = self.problem
        gram = self._curvature if self._is_plain else self.gram
        c, misses, multiplier = _projected_solution(self.H, gram, self._misfit, self._radius)
        self.x = self._center + self.V.combined(c)
        weighted, back = self.U.combined(misses), self.AtU.combined(misses)
        has_zero_weight = largest(-self._weights) >= 0
        self.Kx = [problem.data.forward(self.x) if has_zero_weight else weighted / self._weights]
        self._log(norm(self.residual))
        if multiplier == math.inf:  # the subspace cannot reach delta yet
            self.direction = back if self._terms else self.direction
            return
        slope = multiplier * back + self._gradient(self.x)
        if self._terms:
            self.direction = slope
        move = self._inverse(slope)
        if self._is_exact:  # half of this ratio's square is the objective's relative error
            error = relative(abs(inner(slope, move)), float(c @ self.gram @ c)) ** 0.5
        else:
            error = relative(norm(slope), multiplier * norm(back))
        at = self.x - move if self._is_exact and self._terms else self.x
        self.duals = [multiplier * self._weights * weighted]
        self.duals += [block.functional.grad(block.forward(at)) for block in problem.split]
        if error > 10 * self.tol and self.gram.any():
            self._judge(Certificate(0.0, error / 10, error / 10))
            return
        candidate = Candidate(self.x, self.duals, problem.primal.grad(at))
        self._judge(self.certifier.in_full(candidate, self.count))


def _bordered(matrix: NDArray) -> NDArray:
    """Return a matrix with one more row and column, of zeros."""
    larger = np.zeros([size + 1 for size in matrix.shape])
    larger[:-1, :-1] = matrix
    return larger


class _Decoupled(NamedTuple):
    """H = left diag(cosines) Z and balance^2 G = Z* diag(sines^2) Z: their generalized SVD."""

    left: NDArray
    cosines: NDArray
    sines: NDArray
    balance: float
    solve: Callable[[NDArray], NDArray]
    """Applies the inverse of Z."""


def _decoupled(H: NDArray, gram: NDArray | float) -> _Decoupled:
    """A number stands for a multiple of the identity, which needs only the plain SVD."""
    size = np.linalg.norm(H) or 1.0
    if isinstance(gram, float):
        left, values, right = np.linalg.svd(H)
        lengths = np.hypot(values, size)
        balance = float(size / math.sqrt(gram))
        return _Decoupled(
            left, values / lengths, size / lengths, balance, lambda z: (z / lengths) @ right
        )
    values, vectors = np.linalg.eigh(gram)
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    balance = float(size / (np.linalg.norm(root) or 1.0))
    q, r = np.linalg.qr(np.vstack([H, balance * root]))
    left, cosines, right = np.linalg.svd(q[: len(H)])
    sines = np.linalg.norm(q[len(H) :] @ right.T, axis=0)
    return _Decoupled(
        left, cosines, sines, balance, lambda z: np.linalg.lstsq(r, z @ right, rcond=1e-13)[0]
    )


def _projected_solution(
    H: NDArray, gram: NDArray | float, misfit: float, radius: float | None
) -> tuple[NDArray, NDArray, float]:
    """Minimize c G c / 2 + m ||H c - misfit e1||^2 / 2; m is 1, or makes the residual the radius.

    Return c, the residual and m.
    """
    left, cosines, sines, balance, solve = _decoupled(H, gram)
    data, least_residual = misfit * left[0, :-1], abs(misfit * left[0, -1])

    kept, fitted = sines**2, cosines**2
    weighted = -data * kept

    def misses(log_m: float) -> NDArray:
        return weighted / (kept + math.exp(log_m) * fitted)

    def excess(log_m: float) -> float:
        rest = misses(log_m)
        return math.log((least_residual**2 + rest @ rest) / (radius or 1.0) ** 2 + 1e-300)

    limit = -2 * math.log(np.finfo(float).eps)
    reached = radius is None or excess(limit) < 0
    if radius is None:
        log_m = 2 * math.log(balance)
    elif not reached or excess(-limit) <= 0:
        log_m = -limit if reached else limit
    else:
        log_m = brentq(excess, -limit, limit, xtol=1e-11)
    m = math.exp(log_m)
    c = solve(m * cosines * data / (kept + m * fitted))
    residual = left @ np.append(misses(log_m), -misfit * left[0, -1])
    return c, residual, m / balance**2 if reached else math.inf
