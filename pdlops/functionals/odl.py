"""ODL functionals, with ODL's own (weighted) values and Euclidean proximal maps.

This module is imported only once an ODL object has been seen.
"""

import math
from typing import Any

import numpy as np
import pylops

from pdlops import _checks
from pdlops._arrays import Array, odl_values
from pdlops.functionals.balls import L1Ball
from pdlops.functionals.base import Combination, Functional
from pdlops.functionals.elementwise import L1, Box, SquaredL2
from pdlops.functionals.simplex import project_simplex
from pdlops.operators.odl import dtype_of, element, odl, shape_of, weights_of

catalogue = odl.functionals


class _FromODL(Functional):
    """z -> f(z / stretch), for an f whose proximal map is in the metric weight * stretch^2."""

    def __init__(self, source: Any, weight: float, stretch: float | Array = 1.0) -> None:
        self.source, self.weight, self.stretch = source, weight, stretch
        self.indicator = _is_indicator(source)
        self.real_only = dtype_of(source.domain).kind != "c"
        if math.isfinite(source.grad_lipschitz):
            self.lipschitz = weight * source.grad_lipschitz

    def _element(self, x: Array) -> Any:
        return element(self.source.domain, np.asarray(x).reshape(-1) / self.stretch)

    def _array(self, result: Any, x: Array) -> Array:
        return (odl_values(result).reshape(-1) * self.stretch).astype(x.dtype).reshape(x.shape)

    def __call__(self, x: Array) -> float:
        try:
            return float(self.source(self._element(x)).real)
        except NotImplementedError:
            return math.nan

    def prox(self, x: Array, tau: float | Array) -> Array:
        if _is_mended(self.source):
            return _mended_prox(self.source, x.reshape(-1), float(tau)).reshape(x.shape)
        return self._array(self.source.proximal(float(tau * self.weight))(self._element(x)), x)

    def grad(self, x: Array) -> Array:
        return self.weight * self._array(self.source.gradient(self._element(x)), x)

    def bind(self, like: Array) -> Functional:
        _checks.on_host(like, repr(self))
        _checks.shaped(like, shape_of(self.source.domain), "The argument", f"the space of {self!r}")
        return self

    def _defines(self, method: str) -> bool:
        if method not in ("prox", "grad"):
            return super()._defines(method)
        try:
            return getattr(self.source, "proximal" if method == "prox" else "gradient") is not None
        except NotImplementedError:
            return False

    def __repr__(self) -> str:
        return f"ODL's {type(self.source).__name__}"


def _core(source: Any) -> Any:
    """Return the functional that ``source`` shifts or stretches."""
    moved = catalogue.FunctionalTranslation, catalogue.FunctionalRightScalarMult
    return _core(source.functional) if isinstance(source, moved) else source


def _is_indicator(source: Any) -> bool:
    if isinstance(source, catalogue.SeparableSum):
        return all(_is_indicator(part) for part in source.functionals)
    return any(kind.__name__.startswith("Indicator") for kind in type(_core(source)).__mro__)


def _is_mended(source: Any) -> bool:
    """Tell whether it is one of the three functionals whose proximal maps raise in ODL 1.0."""
    core = _core(source)
    if type(core) is catalogue.LpNorm:
        return core.exponent == math.inf
    return type(core) in (catalogue.IndicatorSimplex, catalogue.IndicatorSumConstraint)


def _mended_prox(source: Any, x: Array, tau: float) -> Array:
    if isinstance(source, catalogue.FunctionalTranslation):
        shift = odl_values(source.translation).reshape(-1)
        return shift + _mended_prox(source.functional, x - shift, tau)
    if isinstance(source, catalogue.FunctionalRightScalarMult):
        factor = source.scalar
        return _mended_prox(source.functional, factor * x, tau * abs(factor) ** 2) / factor
    if isinstance(source, catalogue.IndicatorSimplex):
        return project_simplex(x, None, source.diameter)
    if isinstance(source, catalogue.IndicatorSumConstraint):
        return x + (source.sum_value - x.sum()) / x.size
    return x - L1Ball(tau).project(x)


def _ignores_weights(source: Any) -> bool:
    """Tell whether both the value and the proximal map leave the space's weights out."""
    return _is_mended(source) or isinstance(_core(source), catalogue.IndicatorBox)


def _must_split(source: Any) -> bool:
    """Tell whether a separable sum has a part for which ODL's proximal map will not do."""
    if isinstance(source, catalogue.SeparableSum):
        return any(_must_split(part) for part in source.functionals)
    if isinstance(source, catalogue.FunctionalLeftScalarMult):
        return _must_split(source.functional)
    core = _core(source)
    return _is_mended(core) or (type(core) is catalogue.IndicatorLpUnitBall and core.exponent == 1)


def _by_parts(source: Any, name: str) -> Functional:
    ends = np.cumsum([math.prod(shape_of(part.domain)) for part in source.functionals])
    pieces = np.split(np.arange(ends[-1]), ends[:-1])
    terms = (
        from_odl(part, name) @ pylops.Restriction(int(ends[-1]), piece)
        for part, piece in zip(source.functionals, pieces, strict=True)
    )
    return sum(terms, Combination([]))


def _bound(value: Any) -> Any:
    return value if value is None or np.isscalar(value) else odl_values(value)


def from_odl(source: Any, name: str) -> Functional:
    """Return an ODL functional as one of ours, split into terms where ODL has no proximal map."""
    if not isinstance(source, catalogue.Functional):
        raise TypeError(
            f"{name} is the ODL object {type(source).__name__}, which is not a functional. "
            "Compose an operator with one: pdlops.L1() @ operator."
        )
    kind = type(source)
    if kind is catalogue.FunctionalScalarSum:
        return from_odl(source.left, name)
    if kind is catalogue.FunctionalSum:
        return from_odl(source.left, name) + from_odl(source.right, name)
    if kind is catalogue.FunctionalLeftScalarMult:
        return source.scalar * from_odl(source.functional, name)
    if kind is catalogue.FunctionalComp:
        outer, inner = source.left, source.right
        if isinstance(inner, odl.OperatorVectorSum):
            outer, inner = outer.translated(-inner.vector), inner.operator
        return from_odl(outer, name) @ inner
    if kind is catalogue.SeparableSum and _must_split(source):
        return _by_parts(source, name)
    if kind in (catalogue.IndicatorBox, catalogue.IndicatorNonnegativity):
        return Box(_bound(source.lower), _bound(source.upper))

    weights = np.ones(1) if _ignores_weights(source) else weights_of(source.domain)
    peak, uniform = float(weights.max()), weights.min() == weights.max()
    # Ours know their conjugates, which makes the duality gap exact.
    if kind is catalogue.L1Norm:
        return L1(weights=peak if uniform else weights)
    if kind is catalogue.L2NormSquared:
        return SquaredL2(weights=2 * (peak if uniform else weights))
    stretch = pylops.Diagonal(np.sqrt(weights / peak))
    if kind is catalogue.IndicatorLpUnitBall and source.exponent == 1:
        # ODL's projection leaves out the weights that its value has.
        return L1Ball(1 / peak) if uniform else L1Ball(1 / peak) @ (stretch @ stretch)
    return _FromODL(source, peak) if uniform else _FromODL(source, peak, stretch.diag) @ stretch
