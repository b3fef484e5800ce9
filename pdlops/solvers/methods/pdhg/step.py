"""One PDHG step T in an exchangeable metric."""

import math
from dataclasses import dataclass
from typing import ClassVar

from pdlops._arrays import Array, inner, norm
from pdlops.functionals import interface as ask
from pdlops.solvers.methods.pdhg import dispatch, step_weights
from pdlops.solvers.normal_operator.metrics import Inverse, Metric
from pdlops.solvers.problem import PerTerm, Problem

# The step condition is a strict inequality.
_MARGIN = 1.01
# A step that breaks it raises `safety` by this much more than it needed. It is kept all the same
# if it broke it by less than the second factor, since taking it again costs a product.
_OVERSHOOT, _TOLERATED = 1.05, 1.1
# At each restart `safety` is raised to this power, as other weights may need less of it.
_SAFETY_DECAY = 0.8
# A move of this many rounding units of x, or less, says nothing about the operator.
_ROUNDING_UNITS = 30
# In units of |x| / |v|: a step so long that the prox of a conjugate returns the subgradient nearest
# to a wanted one, and the longest step of a prox in which rounding does not lose x.
_SNAPPING_STEP, _LONGEST_STEP = 1e3, 10.0


@dataclass
class Iterate:
    """z = (x, v). The last two fields follow by linearity, which saves their products."""

    saved: ClassVar[dict[str, str]] = {"x": "x", "v": "v", "residual": "residual", "Ktv": "Ktv"}

    x: Array
    v: list[Array]
    """A dual for each of the step's blocks."""
    residual: Array
    """K x - y."""
    Ktv: Array
    """The sum of K* v over the blocks."""

    def mixed(
        self,
        a: float,
        other: "Iterate",
        b: float,
        third: "Iterate | None" = None,
        *,
        in_place: bool,
    ) -> "Iterate":
        """Return a self + b other + (1 - a - b) third."""
        rows = [[p.x, p.residual, p.Ktv, *p.v] for p in (self, other, third) if p is not None]
        x, residual, Ktv, *v = (
            dispatch.combine(a, own, b, second, 1 - a - b, *rest, reuse_x=in_place)
            for own, second, *rest in zip(*rows, strict=True)
        )
        return Iterate(x, v, residual, Ktv)


class Step:
    """v+ = prox(v + w (K x - shift)) in each block, then x+ = x - M^-1 sum K* (2 v+ - v).

    The step condition is that M be at least the sum of w K* K. `safety` scales M up where its
    D_i prove too low. If M is diagonal, x+ ends with the primal term's prox. If not, that term
    is `lifted` to be one more of the step's `blocks`, after the problem's own.
    """

    saved: ClassVar[dict[str, str]] = {"weights": "weights", "safety": "safety"}

    def __init__(self, problem: Problem, metric: Metric) -> None:
        self.problem, self.metric = problem, metric
        self.lifted = not (metric.is_diagonal or ask.is_zero(problem.primal))
        self.blocks = self._of_blocks(problem.terms)
        self.gains = [gain or 1.0 for gain in self._of_blocks(metric.gains)]
        self._first = step_weights.first_weights(problem, self.blocks, self.gains, metric)
        self.weights, self.safety = self._first, 1.0
        self._inverse: tuple[list[float], Inverse] | None = None

    def _of_blocks(self, values: PerTerm) -> list:
        """Pick the values of the step's blocks from those of all terms."""
        return [*values.blocks, values.primal] if self.lifted else list(values.blocks)

    # The step.

    def __call__(self, z: Iterate, *, verify: bool) -> Iterate:
        """Return T z. To ``verify`` is to test the step condition, and to retry until it holds."""
        v = self._ascended(z)
        Ktv = dispatch.adjoint_sum(self.blocks, v)
        while True:
            x, length = self._descended(z.x, self._slope(z, Ktv), verify)
            mapped = Iterate(x, v, self.problem.data.forward(x), Ktv)
            if not verify or self._is_safe(z, mapped, length):
                return mapped
            del x, mapped

    def _ascended(self, z: Iterate) -> list[Array]:
        data = self.problem.data
        return [
            dispatch.dual_step(block, dual, z.residual if block is data else None, z.x, sigma)
            for block, dual, sigma in zip(self.blocks, z.v, self.sigmas, strict=True)
        ]

    def _slope(self, z: Iterate, Ktv: Array) -> Array:
        slope = dispatch.combine(2.0, Ktv, -1.0, z.Ktv)
        return slope + self.problem.gradient(z.x) if self.problem.smooth else slope

    def _descended(self, x: Array, slope: Array, measure: bool) -> tuple[Array, float]:
        """Return x+, and if asked to ``measure`` <dx, M dx>."""
        move = self.inverse.apply(slope)
        if self.metric.is_diagonal:
            new = dispatch.combine(-1.0, move, 1.0, x, reuse_x=True)
            new = self.problem.primal.prox(new, self.inverse.tau)
            return new, self._squared_length(new - x) if measure else 0.0
        length = inner(move, slope) if measure else 0.0
        return dispatch.combine(-1.0, move, 1.0, x, reuse_x=True), length

    def _is_safe(self, z: Iterate, mapped: Iterate, length: float) -> bool:
        """Compare sum w ||K dx||^2 with <dx, M dx>, and raise `safety` if it is larger."""
        problem, weights, rows = self.problem, self._term_weights(), self.metric.row_steps
        dx, noise = mapped.x - z.x, _ROUNDING_UNITS * problem.rounding * norm(z.x)
        if norm(dx) <= noise or not length > 0:
            return True
        seen = dispatch.squared_distance(mapped.residual, z.residual, rows)
        if seen <= (10 * self.metric.gains.data * noise) ** 2:  # then it may be all rounding
            change = problem.data.map.forward(dx)
            seen = inner(change, rows * change)
        needed = weights.data * seen + weights.primal * inner(dx, dx)
        for term, weight in zip(problem.penalties, weights.penalties, strict=True):
            needed += weight * dispatch.squared_image(term.map, dx)
        if not length < needed < math.inf:
            return True
        self.safety *= _OVERSHOOT * needed / length
        return needed < _TOLERATED * length

    # The metric.

    def _term_weights(self) -> PerTerm[float]:
        """Return the weight of every term's D in M."""
        data, *split = self.weights
        primal = split.pop() if self.lifted else 0.0
        smooth = [term.functional.lipschitz or 0.0 for term in self.problem.smooth]
        return PerTerm(data, tuple(split), tuple(smooth), primal)

    @property
    def sigmas(self) -> list[float | Array]:
        """The dual step of each block."""
        data, *others = self.weights
        return [data * self.metric.row_steps, *others]

    @property
    def inverse(self) -> Inverse:
        key = [*self.weights, self.safety]
        if self._inverse is None or self._inverse[0] != key:
            self.forget_inverse()
            scale = _MARGIN * self.safety
            self._inverse = key, self.metric.inverse(self._term_weights().each(lambda w: scale * w))
        return self._inverse[1]

    def forget_inverse(self) -> None:
        """Free its memory."""
        self._inverse = None

    @property
    def most_relaxation(self) -> float:
        """The largest r for which z + r (T z - z) is non-expansive."""
        return 1.5 if self.problem.smooth else 2.0

    def reweight(self, weights: list[float]) -> None:
        """Take new weights, and try a little less safety with them."""
        self.weights = step_weights.within_limits(weights, self._first, self.problem.rounding)
        self.safety = self.safety**_SAFETY_DECAY

    def adopt(self, weights: list[float]) -> None:
        """Take over the weights that the problem's own blocks had in another metric."""
        self.reweight([*weights, *self.weights[len(weights) :]])

    def _squared_length(self, dx: Array) -> float:
        squares = zip(self._term_weights(), self.metric.squares(dx), strict=True)
        return _MARGIN * self.safety * sum(weight * square for weight, square in squares)

    # What the restarts and the certificate ask.

    def distance(self, z: Iterate, mapped: Iterate) -> float:
        """Return ||T z - z|| in the norm in which T is firmly non-expansive."""
        dx = mapped.x - z.x
        squared = self._squared_length(dx) + 2 * inner(dx, mapped.Ktv - z.Ktv)
        for new, old, sigma in zip(mapped.v, z.v, self.sigmas, strict=True):
            squared += dispatch.squared_distance(new, old, 1 / sigma)
        return math.sqrt(max(squared, 0.0))

    def moves(self, origin: list[Array], z: Iterate) -> tuple[list[float], list[float]]:
        """Return how far each block's dual and argument are from an x and samples of the duals."""
        x, *samples = origin
        scales = [1 / self.metric.row_steps] + [1.0 for _ in samples[1:]]
        squares = self._of_blocks(self.metric.squares(z.x - x))
        return (
            list(map(step_weights.distance_from_sample, z.v, samples, scales)),
            [math.sqrt(max(each, 0.0)) for each in squares],
        )

    def subgradient(self, z: Iterate, mapped: Iterate) -> Array:
        """Return the primal term's dual at T z."""
        primal = self.problem.primal
        if self.lifted:
            return self._lifted_dual(mapped)
        if ask.is_zero(primal):
            return self.problem.domain
        tau, slope = self.inverse.tau, self._slope(z, mapped.Ktv)
        if ask.defines(primal, "prox_conjugate"):  # which is free of the cancellation below
            return primal.prox_conjugate(z.x / tau - slope, 1 / tau)
        return (z.x - mapped.x) / tau - slope

    def _lifted_dual(self, z: Iterate) -> Array:
        return z.v[len(self.problem.blocks)]

    def admissible(self, z: Iterate) -> Array:
        """Return x in the primal term's domain, and with the exact zeros that its prox gives."""
        if not self.lifted:
            return z.x
        primal = self.problem.primal
        form = ask.separable_form(ask.uncentered(primal)[0])
        has_kinks = not (primal.indicator or primal.lipschitz) if form is None else form.has_weight
        if not has_kinks:
            return primal.project(z.x)
        dual, step = self._lifted_dual(z), 1 / self._term_weights().primal
        if norm(z.x) and norm(dual):
            step = min(step, _LONGEST_STEP * norm(z.x) / norm(dual))
        return primal.prox(z.x + step * dual, step)

    # Points.

    def point_at(self, x: Array, duals: list[Array], residual: Array) -> Iterate:
        """Return the point to start from, given the duals of the problem's own blocks."""
        if any(map(norm, duals)):
            return self._warm_point(x, duals, residual)
        zeros = self.problem.domain + 0
        z = Iterate(x, [*duals, zeros] if self.lifted else list(duals), residual, zeros)
        return z if self.metric.is_diagonal else self._least_squares_point(z)

    def _warm_point(self, x: Array, duals: list[Array], residual: Array) -> Iterate:
        """A lifted term gets the subgradient that comes nearest to balancing the others."""
        problem, Ktv = self.problem, self.problem.adjoint(duals)
        if not self.lifted:
            return Iterate(x, list(duals), residual, Ktv)
        wanted, sigma = -(Ktv + problem.gradient(x)), self._term_weights().primal
        if norm(x) and norm(wanted):
            sigma = _SNAPPING_STEP * norm(wanted) / norm(x)
        own = problem.primal.prox_conjugate(wanted + sigma * x, sigma)
        return Iterate(x, [*duals, own], residual, Ktv + own)

    def _least_squares_point(self, z: Iterate) -> Iterate:
        """Move x to a regularized least-squares fit, which a first T would overshoot twofold."""
        data, (sigma, *_) = self.problem.data, self.sigmas
        excess = sigma * z.residual
        if not data.functional.lipschitz:
            excess = data.functional.prox_conjugate(excess, sigma)
        slope = data.map.adjoint(excess)
        del excess
        while True:
            x, length = self._descended(z.x, slope, True)
            fitted = Iterate(x, z.v, data.forward(x), z.Ktv)
            if self.metric.is_bound or self._is_safe(z, fitted, length):
                return fitted
