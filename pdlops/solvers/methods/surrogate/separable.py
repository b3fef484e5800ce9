"""FISTA in a diagonal metric, for counts and for weights that no basis can follow.

The misfit phi is half a weighted sum of squares, or the Kullback-Leibler divergence. A step is

    a  = x + k / (k + 3) (x - x_before)
    x+ = argmin over u of R(u) + lambda <K* phi'(K a - y), u> + lambda ||u - a||_D^2 / (2 t),

with the step length t found by backtracking, k reset when the step turns back, and lambda moved
until phi meets its bound (Bonettini, Porta and Ruggiero, "A variable metric forward-backward method
with extrapolation", 2016). For K >= 0, any u > 0 and the curvatures w of phi,

    D = K* (w K u) / u

lies above K* w K: the separable surrogate of De Pierro (1995). For counts it follows x, as the
steps of Richardson and Lucy do.
"""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import inner, is_complex, norm, random_signs
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Functional, Separable, relative
from pdlops.solvers import dense
from pdlops.solvers.certificate import Candidate
from pdlops.solvers.certificate.duality import nearest_subgradient, regularizer_value
from pdlops.solvers.methods.certified import CertifiedIteration, Plan, Unsuitable
from pdlops.solvers.methods.costs import is_too_slow
from pdlops.solvers.methods.pdhg import dispatch
from pdlops.solvers.methods.surrogate.regularizer import table_of
from pdlops.solvers.momentum import extrapolated, next_age, next_length
from pdlops.solvers.normal_operator import normal_operator
from pdlops.solvers.problem import Problem

# The multiplier moves by these factors at most, and not if the misfit is set to meet its bound
# within so many steps.
_MOST_RISE, _MOST_FALL, _FORESIGHT = 1.33, 0.7, 8
# Aiming this share of tol inside the ball spares the certificate from pricing an excess.
_INSIDE = 0.1
# The prox of differences takes so many sweeps, whose inertia is this many times the coupling.
_SWEEPS, _INERTIA = 15, 7.0
# For counts, u is the root of x plus this share of its mean, and the curvature is taken at a mean
# that is higher by this share of a count. Otherwise what is dark could never brighten.
_DIM = 0.1
# D is made anew each time the steps have doubled, or grown by so many.
_REFRESH = 32
# With squares, D must be at most this many times the diagonal of K* w K. That of a blur is, and
# that of a projection is not.
_LOOSEST = 50.0
# PDHG takes over from a run that is set to need more steps than these.
_PATIENCE = 1000


class SeparableSurrogate(CertifiedIteration):
    """Takes one product with K and one with its adjoint in a step."""

    name, method = "separable_surrogate", "FISTA on a separable surrogate"
    saved: ClassVar[dict[str, str]] = {
        **CertifiedIteration.saved,
        "before": "_before",
        "age": "_age",
        "length": "_length",
        "multiplier": "_multiplier",
        "diagonal": "_diagonal",
        "misfit": "_misfit",
    }

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        problem = plan.problem
        if not plan.precondition or dense.fits(problem) or problem.parts or is_complex(problem.y):
            return False
        if not type(problem.domain) is type(problem.y) is np.ndarray:
            return False
        if (table := table_of(problem)) is None or table.is_zero:
            return False
        if ask.counts_of(problem.data.functional) is not None:
            return bool(np.all(table.own.lower + table.center >= 0))
        has_room = problem.squares is not None and problem.squares.radius != 0
        return has_room and normal_operator(problem).has_uneven_weights

    def __init__(self, plan: Plan, x: NDArray, duals: list[NDArray]) -> None:
        problem = dispatch.with_compiled_gradients(plan.problem)
        self._counts: Any = ask.counts_of(problem.data.functional)
        self._phi, bound = _penalty_and_bound(problem)
        self._bound = bound and bound * (1 - _INSIDE * plan.tol)
        table = table_of(problem)
        assert table is not None
        self._table = table
        self._diagonal: Any = None
        super().__init__(replace(plan, problem=problem), x, duals, "unscaled")
        if self._counts is None:
            self._diagonal = self._majorant()
            image = problem.data.map.forward(random_signs(self.x, 21))
            most = _LOOSEST * inner(image, self._curvatures() * image)
            if not (self._diagonal.min() > 0 and self._diagonal.sum() < most):
                raise Unsuitable
        self._sweeps: Any = None
        if self._table.groups:
            # Imported here, since it loads numba.
            from pdlops.solvers.methods.surrogate.sweeps import Sweeps

            self._sweeps = Sweeps(self._table, problem.domain.dtype.type)

    def move_to(self, x: NDArray) -> None:
        self.x = self.problem.primal.project(x)
        self.Kx = [self.problem.data.forward(self.x) if self.x.any() else -self.problem.y]
        self._before, self._age = [self.x, self.residual], 0
        self._length, self._multiplier, self._misfit = 1.0, math.nan, math.inf

    # The misfit and its surrogate

    def _in_domain(self, residual: NDArray) -> NDArray:
        """Rounding may leave the mean of a count at zero, or just below."""
        if self._counts is None:
            return residual
        least = 10 * self.problem.rounding * float(self._counts.offset.max())
        return np.maximum(residual, least - self._counts.offset)

    def _curvatures(self) -> float | NDArray:
        if (squares := self.problem.squares) is not None:
            return squares.weights**2
        gain, mean = self._counts.gain, self._counts.mean(self.residual)
        return 1 / (gain * (mean + _DIM * gain))

    def _majorant(self) -> NDArray:
        """Return D."""
        K, u = self.problem.data.map, np.ones_like(self.x)
        if self._counts is None:
            return K.adjoint(self._curvatures() * K.forward(u))
        u = np.sqrt(self.x + _DIM * self.x.mean())
        diagonal = K.adjoint(self._curvatures() * K.forward(u)) / u
        return np.maximum(diagonal, self.problem.rounding * diagonal.max())

    def _force(self) -> float:
        """Return about the length of the regularizer's subgradient, in the metric's dual norm."""
        table, x = self._table, self._table.layout.flat(self.x)
        density = regularizer_value(self.problem, self.x) / x.size
        forces = table.forces(x) + table.dual_length(density)
        return norm(forces / table.layout.flat(self._diagonal) ** 0.5)

    # The steps

    def _begin(self) -> bool:
        """Find a start and its multiplier, and tell whether there is anything to solve."""
        problem, K, counts = self.problem, self.problem.data.map, self._counts
        if counts is not None:
            if not self.x.any():  # the constant that explains the counts above the background
                signal = max(np.sum(counts.y - counts.background), 1e-3 * np.sum(counts.values))
                level = relative(float(signal), float(K.forward(problem.domain + 1).sum()))
                if not 0 < level < math.inf:
                    return False
                self.move_to(problem.domain + level)
            if self._is_solved():
                return False
            self._diagonal = self._majorant()
        slope = self._phi.grad(self._in_domain(self.residual))
        if self.v.any():
            self._multiplier = relative(norm(self.v), norm(slope))
        else:
            x = self.x - K.adjoint(slope) / self._diagonal / 2
            self.move_to(x if counts is None else np.maximum(x, _DIM * self.x))
            # At a solution the noise pulls on x as hard as the regularizer does.
            variances = 2 * (self._bound or 0.0) / problem.samples * self._curvatures()
            pull = K.adjoint(random_signs(problem.y, 21) * variances**0.5)
            self._multiplier = relative(self._force(), norm(pull / self._diagonal**0.5))
        if self._bound is None:
            self._multiplier = 1.0
        return 0 < self._multiplier < math.inf

    def _is_solved(self) -> bool:
        """Tell whether the start is in the ball and costs nothing, as a constant may under TV."""
        if self._phi(self.residual) > (self._bound or 0) or regularizer_value(self.problem, self.x):
            return False
        self._log(norm(self.residual))
        candidate = Candidate(self.x, self.duals, self.problem.domain, self.residual)
        self._judge(self.certifier.in_full(candidate, self.count))
        return True

    def step(self) -> None:
        problem, steps = self.problem, self.count - self.started
        if math.isnan(self._multiplier) and not self._begin():
            self.gave_up = not self.verdict
            return
        if self._counts is not None and steps and (steps.bit_count() == 1 or not steps % _REFRESH):
            self._diagonal = self._majorant()
        ahead, residual = extrapolated([self.x, self.residual], self._before, self._age)
        if self._counts is not None:  # the mean may at most halve
            half = (self.residual - self._counts.offset) / 2
            residual = self._in_domain(np.maximum(residual, half))
        slope = self._phi.grad(residual)
        gradient = problem.data.map.adjoint(slope)
        is_taken = False
        while not is_taken:
            metric = self._diagonal / self._length
            x = self._prox(ahead, -gradient / metric, self._multiplier * metric)
            reached, move = problem.data.forward(x), x - ahead
            inside = self._in_domain(reached)
            curvature = inner(self._phi.grad(inside) - slope, inside - residual)
            allowed = relative(inner(move, self._diagonal * move), abs(curvature))
            self._length, is_taken = next_length(self._length, allowed)
        if not math.isfinite(norm(reached)):  # K has negative entries
            self.gave_up = True
            return

        self._age = next_age(self._age, metric * move, x - self.x)
        self._before, self.x, self.Kx = [self.x, self.residual], x, [reached]
        others = self._sweeps.duals_of(problem.split) if self._sweeps else []
        self.duals = [self._multiplier * slope, *others]
        self._log(norm(reached))
        # A look costs as much time as a step, though no product.
        looked_at = max(self.started, self.checks[-1][0] if self.checks else 0)
        if self.count - looked_at >= max(3, steps // 16) and not self.verdict:
            self._certify(self._multiplier * gradient)
        self._steer(self._phi(inside), norm(metric * move / self._diagonal**0.5))

    def _prox(self, ahead: NDArray, move: NDArray, coupling: NDArray) -> NDArray:
        """Minimize R(u) + coupling (u - ahead - move)^2 / 2."""
        if (sweeps := self._sweeps) is None:
            return self.problem.primal.prox(ahead + move, 1 / coupling)
        layout = self._table.layout
        sweeps.measure_from(self.x)
        sweeps.set_duals([row for dual in self.duals[1:] for row in layout.rows(dual)])
        sweeps.x[:] = layout.flat(ahead - self.x)
        sweeps.target[:] = sweeps.x + layout.flat(move)
        sweeps.pace(coupling := layout.flat(coupling))
        sweeps.run(coupling, np.full(_SWEEPS, _INERTIA / sweeps.squared_norm))
        return sweeps.point(self.x)

    def _steer(self, misfit: float, unbalanced: float) -> None:
        """Move the multiplier. ``unbalanced`` is what R does not yet offset of the gradient."""
        before, self._misfit = self._misfit, misfit
        if (
            self._bound is None
            or 0 <= (misfit - self._bound) / (before - misfit or 1e-300) < _FORESIGHT
        ):
            return
        # Until R holds x back, a high misfit only shows that the steps have not caught up.
        is_held = self._multiplier * unbalanced < self._force() / 2
        # The misfit is less sensitive to the weight of differences than to that of an l1 norm.
        factor = (misfit / self._bound) ** (2 if self._sweeps else 1)
        self._multiplier *= min(max(factor, _MOST_FALL), _MOST_RISE if is_held else 1.0)

    def _certify(self, pull: NDArray) -> None:
        """Judge x, given K* v for the fidelity's dual."""
        problem, certifier = self.problem, self.certifier
        for block, dual in zip(problem.split, self.duals[1:], strict=True):
            pull = pull + block.map.adjoint(dual)
        subgradient = nearest_subgradient(problem, self.x, -pull)
        candidate = Candidate(self.x, self.duals, subgradient, self.residual, pull + subgradient)
        errors = certifier.quickly(candidate, self.count)
        if certifier.wants_full(errors, self.count):
            errors = certifier.in_full(candidate, self.count)
        self._judge(errors)
        is_flat = not regularizer_value(problem, self.x)  # then the ball may not bind
        is_slow = is_flat or is_too_slow(self.checks, self.started, self.tol, _PATIENCE)
        self.gave_up = is_slow and not self.verdict


def _penalty_and_bound(problem: Problem) -> tuple[Functional, float | None]:
    """Return phi, and the most that it may be if the fidelity is a ball."""
    fidelity, squares = problem.data.functional, problem.squares
    if squares is not None:
        penalty = ask.of_separable(Separable(curvature=squares.weights**2))
        return penalty, squares.radius and squares.radius**2 / 2
    counts, radius = ask.counts_of(fidelity), ask.radius_of(fidelity)
    if counts is None or radius is None:
        return fidelity, None
    return ask.divergence(counts, 1.0), radius
