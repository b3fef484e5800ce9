"""Majorization-minimization with a quadratic surrogate for the misfit.

With M the approximation of K* K from `normal_operator`, and r = K a - y at an origin a,

    q(x) = ||r||^2 + 2 <K* r, x - a> + <x - a, M (x - a)>

has the value and the gradient of ||K x - y||^2 at a. Each step minimizes R(x) + lambda q(x) / 2
without the operator, and moves lambda towards q = delta^2. If M is exact, that is the problem
itself. If not, M is raised above K* K, and one pair of products moves a beyond x. That is FISTA in
the metric M (Beck and Teboulle, 2009; Hunter and Lange, "A tutorial on MM algorithms", 2004).

`quadratic.py` holds q and lambda, in the `coordinates.py` where M is diagonal. `regularizer.py`
writes R as a table, on which `sweeps.py` takes compiled PDHG steps. `splittings.py` and `newton.py`
join the two, as `setup.py` chooses. `progress.py` says when to certify or give up. `separable.py`
is the same idea with a diagonal M, for counts and uneven weights.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import inner, norm, size_of
from pdlops.functionals import interface as ask
from pdlops.solvers import dense
from pdlops.solvers.certificate import UNKNOWN, Candidate, worst
from pdlops.solvers.certificate.duality import nearest_subgradient, regularizer_value, value
from pdlops.solvers.methods.base import Answer
from pdlops.solvers.methods.certified import Best, CertifiedIteration, Plan, Unsuitable
from pdlops.solvers.methods.pdhg import dispatch
from pdlops.solvers.methods.surrogate.progress import Progress
from pdlops.solvers.methods.surrogate.regularizer import DifferenceTable, table_of
from pdlops.solvers.normal_operator import normal_on_part, normal_operator
from pdlops.solvers.normal_operator.low_rank import LowRank, SingularVectors
from pdlops.solvers.normal_operator.symbols import Diagonalization
from pdlops.solvers.problem import Problem
from pdlops.solvers.status import Status

# With fewer unknowns, PDHG or a factorization is done before the kernels would be loaded.
_WORTH_COMPILING = 1024
# To the certificate, which sizes its own effort by a run's steps, a round counts as this many.
_STEPS_PER_ROUND = 3
# The fidelity's dual takes up the others' residual where the surrogate's curvature is above this
# share of the coupling. Lower down, its own gap would grow by more than the residual shrinks.
_RIDGE = 0.1
# Without a radius to tell noise from signal, the first fit assumes this ratio of powers.
_TYPICAL_NOISE = 0.01
# That fit leaves out a constant that the operator passes this much less than it does white noise.
_UNSEEN = 0.01
# A surrogate that misses much of K* K makes the certificate's quick estimate too low and its full
# check long, where a few more steps cost less. So the estimate starts out raised: by so much for
# each unit of its error, and at most by this factor.
_CAUTION, _MOST_CAUTION = 30.0, 5.0
# Two products of one x may differ by so many rounding units of y.
_ROUNDING_UNITS = 3
# Sweeps that have come this close give the next method a better start than it would have had.
_WORTH_HANDING_ON = 1e-2


def _approximation(
    problem: Problem, table: DifferenceTable, weights: float | NDArray
) -> Diagonalization | SingularVectors:
    """Return M, or raise `Unsuitable` if the operator has none that serves this regularizer."""
    normal = (
        normal_on_part(problem, 0).weighted(weights) if problem.parts else normal_operator(problem)
    )
    found = normal.approximation
    if isinstance(found, LowRank) and not table.layout.is_complex:
        return found.singular_vectors(scales_columns=not table.groups)
    # Without differences, only Newton's method on a low rank does better than the other methods.
    if isinstance(found, Diagonalization) and table.groups:
        return found
    raise Unsuitable


class SurrogateIteration(CertifiedIteration):
    """Replaces ||K x - y||^2 by a quadratic that is diagonal in some coordinates, and solves that.

    The quadratic has the true value and gradient at an `origin`. If it is exact, the origin moves
    only now and then, to keep the displacement small. If not, it moves at every step, for one pair
    of products. The iterate, its residual and its duals are made only when they are read.
    """

    name = "model"
    saved: ClassVar[dict[str, str]] = {
        **CertifiedIteration.saved,
        "x": "_x",
        "duals": "_duals",
        "images": "_residual",
        "origin": "origin",
        "origin_residual": "_origin_residual",
        "own_cost": "_own_cost",
        "has_begun": "_has_begun",
        "splitting": "splitting",
        "progress": "progress",
    }

    origin: NDArray
    _x: Any
    _residual: Any
    _duals: Any
    _gradient: Any
    """Half that of the misfit at x, if it is at hand."""
    _start: tuple[Any, list[Any]]

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        problem, squares = plan.problem, plan.problem.squares
        is_small = size_of(problem.domain) < _WORTH_COMPILING and dense.fits(problem)
        if is_small or not plan.precondition:
            return False
        # An equality has no multiplier to steer.
        if squares is None or squares.radius == 0:
            return False
        if not type(problem.domain) is type(problem.y) is np.ndarray:
            return False
        table = table_of(problem)
        return table is not None and not table.is_zero

    def __init__(self, plan: Plan, x: NDArray, duals: list[NDArray]) -> None:
        problem = dispatch.with_compiled_gradients(plan.problem)
        table, squares = table_of(problem), problem.squares
        assert table is not None and squares is not None
        found = _approximation(problem, table, squares.weights)
        has_low_rank = isinstance(found, SingularVectors)
        # Imported here, since it loads numba.
        from pdlops.solvers.methods.surrogate.setup import precision_for, splitting_for

        self._layout, self._image = table.layout, table.image
        self._gain = found.gain * float(np.max(squares.weights))
        self._scale = (squares.weights / self._gain) ** 2
        """The squared weights, in units where the weighted K has norm 1."""
        is_identity = not problem.parts and normal_operator(problem).is_denoising
        self._is_denoising = is_identity and np.all(self._scale)
        data = self._scale**0.5 * problem.y
        self._rounding = _ROUNDING_UNITS * problem.rounding * norm(data)
        bound = None if squares.radius is None else (squares.radius / self._gain) ** 2
        real = precision_for(table, data, plan.tol)
        del data
        self._new_splitting = partial(splitting_for, table, found, bound, real)
        self.splitting = self._new_splitting()
        surrogate = self.splitting.surrogate
        self._follows = has_low_rank or not surrogate.is_exact
        """Whether the origin moves at every step."""
        self.progress = Progress(plan.tol, takes_products=self._follows)
        exact = "an exact" if surrogate.is_exact else "a majorizing"
        self.method = f"{self.splitting.name} on {exact} {surrogate.coordinates.name}"
        self._own_cost = 0.0
        super().__init__(replace(plan, problem=problem), x, duals, "unscaled")
        if isinstance(found, Diagonalization):
            self.certifier.calibration = min(1 + _CAUTION * found.error, _MOST_CAUTION)
        # Zeros are kept as the problem's own, which take no memory.
        zeros = [problem.domain, *(block.map.range for block in problem.blocks)]
        x, *duals = (a if a.any() else zero for a, zero in zip([x, *duals], zeros, strict=True))
        self._start = x, duals

    # The iterates

    @property
    def x(self) -> NDArray:
        if self._x is None:
            self._x = self.splitting.sweeps.point(self.origin)
        return self._x

    @property
    def Kx(self) -> list[NDArray]:  # type: ignore[override]
        if self._residual is None:
            self._residual = self.problem.data.forward(self.x)
        return [self._residual]

    @property
    def v(self) -> NDArray:
        if self._duals is not None:
            return self._duals[0]
        return self.splitting.surrogate.multiplier * self._scale * self.residual

    @property
    def duals(self) -> list[NDArray]:
        return [self.v, *self._split_duals()] if self._duals is None else self._duals

    @duals.setter
    def duals(self, duals: list[NDArray]) -> None:
        self._duals = duals

    def _split_duals(self) -> list[NDArray]:
        return self.splitting.sweeps.duals_of(self.problem.split)

    def move_to(self, x: NDArray) -> None:
        self._duals = self.duals
        self._x, self._gradient = x, None
        self._residual = self.problem.data.forward(x) if x.any() else -self.problem.y
        self.origin, self._origin_residual, self._has_begun = x, self._residual, False

    def recover(self) -> None:
        self._x = self._residual = None
        self.move_to(self.x)
        self._keep(UNKNOWN)

    @property
    def depends_on_probes(self) -> bool:
        return True

    def distrust_state(self) -> None:
        self.move_to(self.x)
        self.splitting = self._new_splitting()
        if not self.verdict_on_resume():
            self._keep(UNKNOWN, self.problem.primal.project(self.x))

    # The start

    def _begin(self) -> bool:
        """Set the solver up at x and the duals, and tell whether there is anything to solve."""
        splitting, layout = self.splitting, self._layout
        sweeps, surrogate = splitting.sweeps, splitting.surrogate
        v, *others = self.duals
        misfit = inner(self.residual, self._scale * self.residual)
        pull = norm(v / np.sqrt(self._scale + (self._scale == 0))) if v.any() else 0.0
        # A start that nearly fits is kept, unless it is flat and so gives the steps no scale.
        enough = (2 if regularizer_value(self.problem, self.x) else 1) * (surrogate.bound or 0.0)
        if not pull and misfit > enough:
            self._fit_roughly(misfit)
        sweeps.x[:] = 0
        sweeps.measure_from(self.origin)
        if any(dual.any() for dual in others):
            sweeps.set_duals([row for dual in others for row in self._image.rows(dual)])
        splitting.measure()

        # At a solution, the data pull on x as hard as the regularizer does.
        stiffness, x = surrogate.coordinates.stiffness, layout.flat(self.x) - sweeps.table.center
        forces = sweeps.table.forces(layout.flat(self.x))
        forces += splitting.strength * math.sqrt(sweeps.squared_norm / (4 * len(layout.grid)))
        size, force = norm(x * stiffness**0.5), norm(forces / stiffness**0.5)
        if not (size > 0 and force > 0 and (splitting.cost > 0 or not others)):
            return False
        if surrogate.bound is None:
            surrogate.multiplier = self._gain**2
        else:
            surrogate.multiplier = (pull or force / math.sqrt(splitting.share)) / math.sqrt(
                surrogate.bound
            )
        surrogate.forget()
        self._rebase()
        slope = pull / math.sqrt(surrogate.value or 1.0) * layout.flat(self._gradient)
        splitting.start_from(slope, size, force)
        self.progress.begin(surrogate.multiplier)
        self._has_begun = True
        return True

    def _fit_roughly(self, misfit: float) -> None:
        """Add the best constant to x, then a damped fit of the rest."""
        problem, surrogate, layout = self.problem, self.splitting.surrogate, self._layout
        coordinates = surrogate.coordinates
        gradient = layout.flat(problem.data.map.adjoint(self._scale * self.residual))
        slope, level = coordinates.of_slope(gradient), 0.0
        constant = np.zeros_like(gradient)
        constant[: self._image.channels * math.prod(layout.grid)] = 1
        if problem.split:
            ones = coordinates.of(constant)
            rate, curved = float(slope @ ones), surrogate.symbol * ones
            if (curvature := float(ones @ curved)) > _UNSEEN * self.splitting.share * gradient.size:
                level = -rate / curvature
                misfit, slope = misfit + level * rate, slope + level * curved
        ridge = (
            _TYPICAL_NOISE
            if surrogate.bound is None
            else surrogate.bound / max(misfit, surrogate.bound)
        )
        move = level * constant - coordinates.back(slope / (surrogate.symbol + ridge))
        move = layout.shaped(move).reshape(self.origin.shape)
        self.move_to(problem.primal.project(self.origin + move.astype(self.origin.dtype)))

    # The steps

    def step(self) -> None:
        if not (self._has_begun or self._begin()):
            self.gave_up = True
            return
        splitting, progress = self.splitting, self.progress
        sweeps, surrogate = splitting.sweeps, splitting.surrogate
        self._x = self._residual = self._duals = self._gradient = None
        sweeps.measure_from(self.origin)
        splitting.advance()
        before, gap = splitting.cost, splitting.measure()
        if self._follows:
            self._rebase(splitting.cost - gap - before)

        if not self._follows and isinstance(self._scale, float):
            misfit = max(surrogate.misfit(), 0.0)
            residual = math.sqrt(misfit / self._scale)
        else:
            misfit = inner(self.residual, self._scale * self.residual)
            residual = norm(self.residual)
        progress.note(self._estimate(gap, misfit), surrogate.multiplier)
        # Differences that all vanish give the steps no scale.
        is_flat = self.problem.split and not splitting.cost
        if progress.has_failed or is_flat or not math.isfinite(residual):
            self.gave_up = True
            return
        self._log(residual)
        if not self._follows and (progress.wants_certificate or progress.wants_origin):
            self._rebase()
        if progress.wants_certificate:
            self._certify()
        self._gradient = None
        self.gave_up = not self.verdict and progress.is_too_slow()

    def _estimate(self, gap: float, misfit: float) -> float:
        """Return the relative error as far as it shows without the duals' residual."""
        surrogate, cost = self.splitting.surrogate, self.splitting.cost + self._own_cost
        if surrogate.bound is None:
            return ask.relative(gap, cost + surrogate.multiplier * misfit / 2)
        miss = abs(misfit - surrogate.bound) / 2
        return max(ask.relative(gap + surrogate.multiplier * miss, cost), miss / surrogate.bound)

    def _rebase(self, gain: float = 0.0) -> None:
        """Make x the origin, where the surrogate takes the true misfit and gradient.

        ``gain`` is how much the cost of the differences has surely risen since the last origin.
        """
        surrogate, residual, change = self.splitting.surrogate, self.residual, 0.0
        if not surrogate.is_exact:
            moved = residual - self._origin_residual
            # Rounding in the products must not be taken for a fault of the surrogate.
            change = max(math.sqrt(inner(moved, self._scale * moved)) - self._rounding, 0.0) ** 2
            self._origin_residual = residual
        before, self._own_cost = self._own_cost, value(self.problem.primal, self.x)
        weighted = self._scale * residual
        self._gradient = self.problem.data.map.adjoint(weighted)
        self.origin = self.x
        self.splitting.rebase()
        gain += self._own_cost - before
        surrogate.rebase(inner(residual, weighted), self._layout.flat(self._gradient), change, gain)
        self.progress.note_origin()

    # The verdict

    @property
    def _effort(self) -> int:
        return _STEPS_PER_ROUND * self.splitting.rounds

    def _certify(self) -> None:
        certifier, effort = self.certifier, self._effort
        self.splitting.sweeps.release()
        # An earlier point is seldom better, and its arrays take room.
        self.best = Best(self.count, self.x, self.problem.data.map.range, None)
        self.best_errors = UNKNOWN
        candidate = self._candidate()
        x, v = candidate.x, candidate.duals[0]
        # Where the duals add up to zero, the full check takes no longer than the quick one.
        errors = certifier.quickly(candidate, effort) if candidate.slope.any() else None
        if errors is None or certifier.wants_full(errors, effort):
            findings = certifier.examine(candidate, effort)
            del candidate  # its duals make room for the solves
            errors = certifier.conclude(findings, effort)
            del findings
        self._duals = [v, *self._split_duals()]
        self._judge(errors, x)
        self.progress.note_certificate(worst(errors))

    def _candidate(self) -> Candidate:
        """Return x within its bounds, with duals that add up to as little as can be had cheaply."""
        problem, surrogate, layout = self.problem, self.splitting.surrogate, self._layout
        x, residual = problem.primal.project(self.x), self.residual
        gradient, self._gradient = self._gradient, None
        if np.array_equal(x, self.x):
            x = self.x
        else:
            residual, gradient = problem.data.forward(x), None
        v, duals = surrogate.multiplier * self._scale * residual, self._split_duals()
        if gradient is None:
            slope = problem.data.map.adjoint(v)
        else:
            slope = np.multiply(gradient, surrogate.multiplier, out=gradient)
        for block, dual in zip(problem.split, duals, strict=True):
            slope += block.map.adjoint(dual)
        subgradient = nearest_subgradient(problem, x, -slope)
        slope += subgradient

        if self._is_denoising:
            # The fidelity's dual can take up all the rest, which proves the gap.
            v -= slope.reshape(v.shape)
            slope = problem.domain
        elif surrogate.is_exact:
            ridge = _RIDGE * self.splitting.coupling / surrogate.multiplier
            move = layout.shaped(surrogate.least_squares(layout.flat(slope), ridge))
            change = self._scale * problem.data.map.forward(move.astype(slope.dtype))
            v -= change
            slope -= problem.data.map.adjoint(change)
        return Candidate(x, [v, *duals], subgradient, residual, slope)

    @property
    def error(self) -> float:
        return self.progress.error

    def answer(self, status: Status) -> Answer:
        is_judged = self.checks and self.checks[-1][0] == self.count
        if self._has_begun and not is_judged and status != Status.STOPPED:
            candidate = self._candidate()
            errors = self.certifier.quickly(candidate, self._effort)
            # Only a full check may leave errors behind that would count as converged.
            if worst(errors) <= self.tol:
                errors = errors._replace(gap=2 * self.tol, is_bound=False)
            self._keep(errors, candidate.x)
        return super().answer(status)

    def _handed_on(self) -> tuple[NDArray, list[NDArray]]:
        if self.progress.estimate < _WORTH_HANDING_ON:
            return self.x, self.duals
        x, duals = self._start
        return x + 0, [dual + 0 for dual in duals]
