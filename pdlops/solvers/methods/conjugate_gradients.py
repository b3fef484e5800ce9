"""Conjugate gradients for a quadratic regularizer, with the ball's multiplier found on the way.

For a multiplier m, the solution minimizes L(x) = R(x) + m ||W (K x - y)||^2 / 2. Each step does so
exactly over x + span(z, p, u), where

    z   is the preconditioned gradient of L,
    p   is the previous step, and
    u   is the estimate of dx / dm that the previous subspace gave,

and moves m towards the value at which the residual is delta. For a fixed m, u is not needed and
these are the steps of conjugate gradients. It is a sequential subspace method (Hager, "Minimizing a
quadratic over a sphere", SIAM Journal on Optimization 12, 2001). Unlike the method of `krylov.py`
it keeps three vectors, starts anywhere, and takes bounds, by projecting the gradient and the step.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from pdlops._arrays import inner, largest, norm, quotient, random_signs, real_part, typical
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import relative
from pdlops.solvers import dense
from pdlops.solvers.certificate import Candidate, Certificate, worst
from pdlops.solvers.methods.certified import CertifiedIteration, Plan
from pdlops.solvers.methods.costs import is_too_slow
from pdlops.solvers.methods.krylov import curved, has_squares, is_quadratic
from pdlops.solvers.normal_operator import normal_operator
from pdlops.solvers.normal_operator.preconditioner import metric_for
from pdlops.solvers.problem import Problem, Squares

# A step changes the multiplier by at most this factor, and not at all if the residual is set to
# reach delta within so many steps.
_STRIDE, _SOON = 2.0, 8
# The preconditioner is made anew once the multiplier has changed by this factor.
_STALE = 1.5
# Directions whose Gram matrix has an eigenvalue below this are taken for dependent.
_DEPENDENT = 1e-6
# Aiming this share of tol inside the ball spares the certificate from pricing an excess.
_INSIDE = 1e-2
# The certificate's error over the root of a step's relative gain, until a check has measured it.
# A failed check raises that ratio by a factor between the other two.
_CAUTION, _LEAST_RAISE, _MOST_RAISE = 0.3, 2.0, 100.0
# A multiplier that has left its start by this factor shows a ball that is slack or out of reach.
_RUNAWAY = 1e14
# Two probes agree to this share if an operator is diagonal.
_DIAGONAL = 1e-4


class Move(NamedTuple):
    """A vector with its images under K and under the Hessian of R."""

    x: NDArray
    data: NDArray
    curved: NDArray


class ConjugateGradients(CertifiedIteration):
    """Takes one product with K, its adjoint and the Hessian in a step; more if it meets a bound."""

    name, method = "conjugate_gradients", "conjugate gradients"
    most_patience = 3000
    saved: ClassVar[dict[str, str]] = {
        **CertifiedIteration.saved,
        "multiplier": "multiplier",
        "first_multiplier": "first_multiplier",
        "preconditioned_at": "preconditioned_at",
        "slope": "slope",
        "pull": "pull",
        "moves": "moves",
        "caution": "caution",
    }

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        problem, terms = plan.problem, plan.problem.penalties
        own = ask.separable_form(ask.uncentered(problem.primal)[0])
        if not plan.precondition or not has_squares(problem) or own is None or own.has_weight:
            return False
        if type(problem.domain) is not np.ndarray or not all(map(is_quadratic, terms)):
            return False
        if any(ask.hessian_form(term.functional) for term in terms):
            return True
        # PDHG is as quick under bounds, and a small problem has its exact preconditioner.
        return not (own.has_bounds or dense.fits(problem)) and bool(terms or own.has_curvature)

    def __init__(self, plan: Plan, x: NDArray, duals: list[NDArray]) -> None:
        problem = plan.problem
        fit: Any = problem.squares
        self._radius = fit.radius and fit.radius * (1 - _INSIDE * plan.tol)
        self._squares = fit.weights**2
        own, center = ask.uncentered(problem.primal)
        form = ask.separable_form(own)
        assert form is not None
        self._own = form
        self._center = 0.0 if center is None else center
        self._preconditioner = ScaledMetric(problem, fit, self._own.curvature)
        self.moves: list[Any] = []
        super().__init__(plan, problem.primal.project(x), duals)
        self.multiplier = 1.0 if self._radius is None else self._guessed_multiplier(fit.weights)
        self.first_multiplier = self.preconditioned_at = self.multiplier
        self.caution = _CAUTION

    def move_to(self, x: NDArray) -> None:
        problem = self.problem
        residual = problem.data.forward(x)
        self.pull = problem.data.map.adjoint(self._squares * residual)
        """The gradient of half the squared misfit."""
        slopes = (t.map.adjoint(t.functional.grad(t.forward(x))) for t in problem.penalties)
        self.slope = sum(slopes, self._own.curvature * (x - self._center))
        """The gradient of R."""
        self.x, self.Kx = x, [residual]

    def _guessed_multiplier(self, weights: float | NDArray) -> float:
        """Take it from the dual start, or from the gradients at a warm x, or from the gains."""
        if size := norm(quotient(self.v, weights)):
            return size / self._radius
        if 0 < (fitted := -relative(inner(self.pull, self.slope), norm(self.pull) ** 2)) < math.inf:
            return fitted
        return self._preconditioner.balance * max(self._misfit / self._radius, 1.0)

    @property
    def _misfit(self) -> float:
        return math.sqrt(inner(self.residual, self._squares * self.residual))

    def _move(self, x: NDArray) -> Move:
        return Move(
            x,
            self.problem.data.map.forward(x),
            curved(self.problem.penalties, self._own.curvature, x),
        )

    def _held(self, gradient: NDArray) -> NDArray:
        """Return where x presses on a bound."""
        lower, upper = self._own.lower + self._center, self._own.upper + self._center
        return ((self.x <= lower) & (gradient > 0)) | ((self.x >= upper) & (gradient < 0))

    def _directions(self) -> tuple[NDArray, list[Move]]:
        """Return the gradient of L, and z, p and u, all zero where x presses on a bound."""
        if not 1 / _STALE < self.multiplier / self.preconditioned_at < _STALE:
            self.preconditioned_at = self.multiplier
        precondition = self._preconditioner.at(self.preconditioned_at)
        gradient = self.multiplier * self.pull + self.slope
        earlier = [Move(*each) for each in self.moves]
        if not self._own.has_bounds:
            return gradient, [self._move(precondition(gradient)), *earlier]
        held = self._held(gradient)
        gradient[held] = 0
        earlier = [self._move(m.x * ~held) if m.x[held].any() else m for m in earlier]
        return gradient, [self._move(precondition(gradient) * ~held), *earlier]

    def step(self) -> None:
        gradient, moves = self._directions()
        weighted = [self.multiplier * self._squares * each.data for each in moves]
        small = SmallProblem(
            np.array([[inner(a, b.data) for b in moves] for a in weighted]),
            np.array([[inner(a.x, b.curved) for b in moves] for a in moves]),
            np.array([inner(a, self.residual) for a in weighted]),
            np.array([inner(a.x, gradient) for a in moves]),
        )
        factor = 1.0
        if self._radius is not None:
            now, aim = (self.multiplier * each**2 for each in (self._misfit, self._radius))
            factor = small.factor_for(now - aim, _INSIDE * self.tol * aim)
        coefficients = small.step(factor)
        step = _combined(coefficients, moves)
        x = self.problem.primal.project(unbounded := self.x + step.x)
        if self._own.has_bounds and (x != unbounded).any():
            kept = [step := self._move(x - self.x)]
        else:
            kept = [step if len(moves) < 3 else _combined(coefficients[:2], moves[:2])]
        if self._radius is not None:
            kept.append(_combined(small.tangent(factor), moves))
        residual = self.residual + step.data
        # The last product comes before any change, so that a step that is cut short leaves none.
        self.pull = self.problem.data.map.adjoint(self._squares * residual)
        self.x, self.Kx, self.slope, self.moves = x, [residual], self.slope + step.curved, kept
        self.multiplier *= factor
        self.duals = self._duals_with(self.multiplier * self._squares * residual)
        self._log(norm(residual))
        if not self.verdict:
            self._check(small.gain)

    def _check(self, gain: float) -> None:
        """Estimate the errors from the step's gain, and have them certified once they are small."""
        misfit, excess = self._misfit, 0.0
        scale = abs(inner(self.x - self.problem.default_start, self.slope)) / 2
        if self._radius is None:
            scale += misfit**2 / 2
        else:
            excess = misfit / self._radius - 1
        price = relative(abs(excess) * self.multiplier * misfit**2, scale)
        estimate = math.sqrt(relative(gain, scale))
        error = price + self.caution * estimate
        errors = Certificate(max(excess, 0.0), error, error)
        if worst(errors) <= self.tol:
            errors = self.certifier.in_full(self._candidate(), self.count)
            if worst(errors) > self.tol:
                self._keep(errors)  # in place of estimates that were too low
                ratio = relative(_LEAST_RAISE * worst(errors), self.caution * estimate)
                self.caution *= min(max(ratio, _LEAST_RAISE), _MOST_RAISE)
                self.move_to(self.x)  # without the rounding errors that the updates have gathered
        self._judge(errors)
        has_run_away = not 1 / _RUNAWAY < self.multiplier / self.first_multiplier < _RUNAWAY
        patience = min(self.patience, self.most_patience)
        is_slow = is_too_slow(self.checks, self.started, self.tol, patience)
        self.gave_up = not self.verdict and (has_run_away or is_slow or not gain)

    def _candidate(self) -> Candidate:
        split = self.problem.split
        self.duals = [self.v, *(term.functional.grad(term.forward(self.x)) for term in split)]
        own = self._own.curvature * (self.x - self._center)
        if self._own.has_bounds:
            gradient = self.multiplier * self.pull + self.slope
            own = own - gradient * self._held(gradient)
        return Candidate(self.x, self.duals, own)


def _combined(coefficients: NDArray, moves: list[Move]) -> Move:
    factors = coefficients.tolist()  # Python's numbers keep single precision single
    sums: Any = (
        sum(factor * array for factor, array in zip(factors, arrays, strict=True))
        for arrays in zip(*moves, strict=True)
    )
    return Move(*sums)


class SmallProblem:
    """L on a subspace, with its multiplier times a factor t, in a basis that decouples it.

    It is given the Hessians of the misfit's part and of R, and the gradients of that part and of L.
    """

    def __init__(self, fit: NDArray, rest: NDArray, pull: NDArray, gradient: NDArray) -> None:
        whole = fit + (rest + rest.T) / 2
        scales = quotient(np.ones(len(whole)), np.sqrt(abs(whole.diagonal())))
        values, vectors = np.linalg.eigh(np.nan_to_num(scales * whole * scales[:, None]))
        kept = values > _DEPENDENT
        basis = scales[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        shares, turn = np.linalg.eigh(basis.T @ fit @ basis)
        self._basis, self._shares = basis @ turn, shares.clip(0, 1)
        self._pull, self._gradient = pull @ self._basis, gradient @ self._basis
        self.gain = float(self._gradient @ self._gradient)
        """Twice the fall of L if its multiplier stays."""

    def _solved(self, slope: NDArray, t: float) -> NDArray:
        return -slope / (1 + (t - 1) * self._shares)

    def _fall(self, t: float) -> float:
        """Return that of the squared misfit, times the present multiplier."""
        c = self._solved(self._gradient + (t - 1) * self._pull, t)
        return -float(2 * self._pull @ c + self._shares @ c**2)

    def factor_for(self, wanted: float, slack: float) -> float:
        """Return the t that comes nearest to this fall, unless 1 is near enough."""
        fall = self._fall(1.0)
        if abs(fall - wanted) <= slack or (wanted and 1 / _SOON < fall / wanted < 1):
            return 1.0
        if not self._fall(_STRIDE) > wanted:
            return _STRIDE
        if not self._fall(1 / _STRIDE) < wanted:
            return 1 / _STRIDE
        return float(brentq(lambda t: self._fall(t) - wanted, 1 / _STRIDE, _STRIDE, xtol=1e-14))

    def step(self, t: float) -> NDArray:
        return self._basis @ self._solved(self._gradient + (t - 1) * self._pull, t)

    def tangent(self, t: float) -> NDArray:
        direction = self._solved(self._pull, t)
        return self._basis @ direction / (norm(direction) or 1.0)


class ScaledMetric:
    """The preconditioner: the metric of the operators, scaled to the diagonal of L's Hessian."""

    def __init__(self, problem: Problem, fit: Squares, curvature: float | NDArray) -> None:
        self._metric, squares = metric_for(problem), fit.weights**2
        self._real = real_part(problem.domain).dtype
        self._data = largest(squares) * _data_diagonal(problem)
        self._rest, weights = curvature, []
        for term in problem.penalties:
            form = ask.hessian_form(term.functional) if term.map.is_identity else None
            if form is None or form.diagonal is None:
                own = _diagonal(partial(curved, [term], 0.0), problem.domain)
            else:
                own = form.diagonal.reshape(problem.domain.shape)
            self._rest = self._rest + own
            weights.append((term.functional.lipschitz or 0.0) if form is None else typical(own))
        on_data = typical(squares / self._metric.row_steps)
        self._weights = problem.terms.filled([on_data, *weights, typical(curvature)])
        self.balance = typical(self._rest) / (on_data * self._metric.gains.data**2 or 1.0) or 1.0
        """The multiplier at which the misfit is about as curved as R."""
        self._kept: tuple[float, Callable[[NDArray], NDArray]] | None = None

    def at(self, multiplier: float) -> Callable[[NDArray], NDArray]:
        if self._kept is None or self._kept[0] != multiplier:
            weights = replace(self._weights, data=multiplier * self._weights.data)
            inverse = self._metric.inverse(weights).apply
            diagonal = np.asarray(multiplier * self._data + self._rest)
            shares = diagonal / (typical(diagonal) or 1.0)
            scales = (np.where(shares > 0, shares, 1.0) ** -0.5).astype(self._real)
            self._kept = multiplier, lambda gradient: scales * inverse(scales * gradient)
        return self._kept[1]


def _data_diagonal(problem: Problem) -> float | NDArray:
    """Return that of K* W^2 K, for weights of at most 1, or if it is not diagonal its mean."""
    normal = normal_operator(problem)
    if (fit := normal.diagonalization) is None:
        return normal.probes.gain**2
    if not (fit.basis.is_standard and np.ndim(fit.symbol)):
        return fit.gain**2 * float(np.mean(fit.symbol))
    symbol = np.broadcast_to(fit.symbol, normal.shape).reshape(problem.domain.shape)
    return fit.gain**2 * symbol.astype(float)


def _diagonal(product: Callable[[NDArray], NDArray], like: NDArray) -> float | NDArray:
    """Return the diagonal of an operator that has nothing else, and of any other about its mean."""
    probes = (random_signs(like, seed) for seed in (23, 24))
    first, second = (real_part(product(z) / z) for z in probes)
    if norm(first - second) <= _DIAGONAL * norm(first):
        return abs(first)
    return abs(float(np.mean(first + second))) / 2
