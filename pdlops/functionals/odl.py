"""ODL functionals, with ODL's own (weighted) values and Euclidean proximal maps.

The value says what a functional means. Where pdlops has the same function it takes its own, which
knows its conjugate; several of ODL's proximal maps raise, or weigh otherwise than the value does.
This module is imported only once an ODL object has been seen.
"""

import math
from typing import Any

import numpy as np
import pylops

from pdlops._arrays import Array, entries, is_complex, largest, like, odl_values, to_host, total
from pdlops._input import checks
from pdlops.functionals.balls import L1Ball, L2Ball, LinfBall
from pdlops.functionals.base import Combination, Functional, indicator_value
from pdlops.functionals.calculus import (
    ByRuns,
    Stretched,
    alone,
    stretched,
    tilted,
)
from pdlops.functionals.elementwise import L1, Box, Elementwise, SquaredL2
from pdlops.functionals.groups import PointwiseHuber
from pdlops.functionals.simplex import Simplex
from pdlops.operators.odl import dtype_of, element, odl, shape_of, weights_of

catalogue = odl.functionals


class _ODLFunctional(Functional):
    """z -> f(z / stretch), for an f whose proximal map is in the metric weight * stretch^2."""

    def __init__(self, source: Any, weight: float, stretch: float | Array = 1.0) -> None:
        self.source, self.weight, self.stretch = source, weight, stretch
        self.indicator = any(k.__name__.startswith("Indicator") for k in type(source).__mro__)
        self.real_only = dtype_of(source.domain).kind != "c"
        if math.isfinite(source.grad_lipschitz):
            self.lipschitz = weight * source.grad_lipschitz
        if type(source) is catalogue.MoreauEnvelope:
            self.lipschitz = weight / source.sigma

    def _element(self, x: Array) -> Any:
        return element(self.source.domain, to_host(x).reshape(-1) / self.stretch)

    def _array(self, result: Any, x: Array) -> Array:
        values = odl_values(result).reshape(-1) * self.stretch
        return like((values if is_complex(x) else values.real).reshape(x.shape), x)

    def __call__(self, x: Array) -> float:
        try:
            return float(self.source(self._element(x)).real)
        except NotImplementedError:
            return math.nan

    def prox(self, x: Array, tau: float | Array) -> Array:
        return self._array(self.source.proximal(float(tau * self.weight))(self._element(x)), x)

    def grad(self, x: Array) -> Array:
        return self.weight * self._array(self.source.gradient(self._element(x)), x)

    def bind(self, like: Array) -> Functional:
        checks.on_host(like, repr(self))
        checks.shaped(like, shape_of(self.source.domain), "The argument", f"the space of {self!r}")
        return self

    def _defines(self, method: str) -> bool:
        if method not in ("prox", "grad"):
            return super()._defines(method)
        try:
            return getattr(self.source, "proximal" if method == "prox" else "gradient") is not None
        except (NotImplementedError, TypeError, ValueError):
            return False

    def __repr__(self) -> str:
        return f"ODL's {type(self.source).__name__}"


class _MaxNorm(Functional):
    def __call__(self, x: Array) -> float:
        return largest(abs(x))

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        return L1Ball(1.0).project(v)

    def dual_norm(self, p: Array) -> float:
        return total(abs(p))

    def conjugate(self, p: Array) -> float:
        return indicator_value(self.dual_norm(p) - 1, p)


class _FixedSum(Functional):
    indicator = real_only = True

    def __init__(self, value: float) -> None:
        self.value = value

    def __call__(self, x: Array) -> float:
        return indicator_value(self._violation(x, 0.0), x)

    def prox(self, x: Array, tau: float | Array) -> Array:
        return x + (self.value - total(x)) / entries(x)


def _flat(values: Any) -> Array:
    return odl_values(values).reshape(-1)


def _compact(weights: Array) -> float | Array:
    """Return weights that are all equal as one number."""
    return float(weights[0]) if weights.min() == weights.max() else weights


def _real(number: complex, name: str) -> float:
    """Return a factor, which on a complex space ODL keeps as a complex number."""
    return checks.number(number if number.imag else number.real, f"A factor in {name}")


def _taken_apart(source: Any, name: str) -> Functional | None:
    """Translate a functional that ODL has built from others, or return None."""
    kind, shape = type(source), shape_of(source.domain)
    if kind is catalogue.FunctionalScalarSum:
        return from_odl(source.left, name)
    if kind is catalogue.FunctionalSum:
        return from_odl(source.left, name) + from_odl(source.right, name)
    if kind is catalogue.FunctionalLeftScalarMult:
        return _real(source.scalar, name) * from_odl(source.functional, name)
    if kind is catalogue.FunctionalRightScalarMult:
        return stretched(from_odl(source.functional, name), shape, source.scalar)
    if kind is catalogue.FunctionalRightVectorMult:
        vector = _flat(source.vector)
        return from_odl(source.functional, name) @ pylops.Diagonal(vector, dtype=vector.dtype)
    if kind is catalogue.FunctionalTranslation:
        return from_odl(source.functional, name).around(_flat(source.translation))
    if kind is catalogue.FunctionalComp:
        outer, inner = source.left, source.right
        if isinstance(inner, odl.OperatorVectorSum):
            outer, inner = outer.translated(-inner.vector), inner.operator
        return from_odl(outer, name) @ inner
    if kind is catalogue.FunctionalQuadraticPerturb:
        return _perturbed(source, source.linear_term, _real(source.quadratic_coeff, name), name)
    if kind is catalogue.BregmanDistance:
        return _perturbed(source, -source.subgrad, 0.0, name)
    if kind is catalogue.SeparableSum:
        return _separable(source, name)
    return None


def _perturbed(source: Any, linear: Any, quadratic: float, name: str) -> Functional:
    base, weights = from_odl(source.functional, name), weights_of(source.domain)
    curvature, slope = _compact(2 * quadratic * weights), weights * _flat(linear)
    if isinstance(curvature, float):
        return tilted(base, slope, curvature)
    return tilted(base, slope) + SquaredL2(weights=curvature)


def _separable(source: Any, name: str) -> Functional:
    parts = [from_odl(part, name) for part in source.functionals]
    sizes = [math.prod(shape_of(part.domain)) for part in source.functionals]
    singles = [single for single in map(alone, parts) if single is not None]
    if len(singles) == len(parts):
        return Stretched(ByRuns(singles, sizes), (sum(sizes),))
    runs = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    pairs = zip(parts, runs, strict=True)
    return sum((part @ pylops.Restriction(sum(sizes), run) for part, run in pairs), Combination([]))


def _our_own(source: Any) -> Functional | None:
    """Return the same function from pdlops' catalogue, on flat arrays, or None."""
    kind, space = type(source), source.domain
    exponent = getattr(getattr(source, "pointwise_norm", source), "exponent", None)
    is_norm = kind in (catalogue.LpNorm, catalogue.L1Norm, catalogue.L2Norm)
    if kind in (catalogue.IndicatorBox, catalogue.IndicatorNonnegativity):
        bounds = (
            b if b is None or np.isscalar(b) else _flat(space.element(b))
            for b in (source.lower, source.upper)
        )
        return Box(*bounds)
    if kind is catalogue.IndicatorSimplex:
        return Stretched(Simplex(axis=None), (weights_of(space).size,), 1 / source.diameter)
    if kind is catalogue.IndicatorSumConstraint:
        return _FixedSum(source.sum_value)
    if kind in (catalogue.Huber, catalogue.GroupL1Norm):
        # The norm at a point leaves out the weights of the components.
        is_field = isinstance(space, odl.ProductSpace)
        if is_field and isinstance(space[0], odl.ProductSpace):
            return None
        components, point = (len(space), space[0]) if is_field else (1, space)
        if exponent == 1:
            return L1(weights=_compact(np.tile(weights_of(point), components)))
        if exponent in (2, None):
            width = getattr(source, "gamma", 0.0)
            return PointwiseHuber(components, max(width, 0.0), _compact(weights_of(point)))
    weights = _compact(weights_of(space))
    if kind is catalogue.L2NormSquared:
        return SquaredL2(weights=2 * weights)
    if is_norm and exponent == 1:
        return L1(weights=weights)
    if is_norm and exponent == math.inf:
        return _MaxNorm()
    if kind is catalogue.IndicatorLpUnitBall:
        if exponent == 1 and isinstance(weights, float):
            return L1Ball(1 / weights)
        if exponent == 1:
            return L1Ball(1 / largest(weights)) @ pylops.Diagonal(weights / largest(weights))
        if exponent in (2, math.inf):
            return L2Ball(1.0, weights=weights**0.5) if exponent == 2 else LinfBall(1.0)
    return None


def _in_space(functional: Functional, space: Any) -> Functional:
    """Refuse an argument that does not fit the space, and keep it real if the space is."""
    fitted = Stretched(functional, shape_of(space))
    fitted.real_only |= dtype_of(space).kind != "c"
    return fitted


def _metric(source: Any) -> Array:
    """Return the weights of the inner product in which ODL's proximal map fits its value."""
    weights = weights_of(source.domain)
    if type(source) is catalogue.NuclearNorm:
        return np.resize(weights_of(source.domain[0, 0]), weights.size)
    unweighted = catalogue.IndicatorGroupL1UnitBall, catalogue.IndicatorNuclearNormUnitBall
    return np.ones(1) if type(source) in unweighted else weights


def from_odl(source: Any, name: str) -> Functional:
    """Return an ODL functional as one of ours, split into terms where ODL has no proximal map."""
    if not isinstance(source, catalogue.Functional):
        raise TypeError(
            f"{name} is the ODL object {type(source).__name__}, which is not a functional. "
            "Compose an operator with one: pdlops.L1() @ operator."
        )
    if (built := _taken_apart(source, name)) is not None:
        return built
    if (own := _our_own(source)) is not None:
        # Entry by entry, the shape does not matter, and the solvers can merge such terms.
        return (
            own
            if isinstance(own, Elementwise) or alone(own) is None
            else _in_space(own, source.domain)
        )
    weights = _metric(source)
    peak = float(weights.max())
    if weights.min() == peak:
        return _ODLFunctional(source, peak)
    stretch = pylops.Diagonal(np.sqrt(weights / peak))
    return _ODLFunctional(source, peak, stretch.diag) @ stretch
