"""PyProximal's operators as functionals.

Those whose proximal map is an inner iteration, or faulty, give way to exact equivalents: an
error in the map would be an error in the certificate. This module is imported only once a
``ProxOperator`` has been seen.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pdlops import _checks
from pdlops._arrays import Array, is_complex, total
from pdlops._extras import require
from pdlops.functionals.balls import L1Ball
from pdlops.functionals.base import Combination, Functional, indicator_value
from pdlops.functionals.elementwise import L1, Box, SquaredL2, clip_magnitude
from pdlops.functionals.simplex import project_simplex
from pdlops.functionals.variation import TV
from pdlops.operators.norm import opnorm

pyproximal = require("pyproximal", "pyproximal")

_NOT_CONVEX = {
    *("L0", "L0Ball", "L01Ball", "L10Ball", "SCAD", "Log", "Log1", "ETP", "Geman"),
    *("QuadraticEnvelopeCard", "QuadraticEnvelopeCardIndicator", "RelaxedMumfordShah"),
}
_REAL_ONLY = {"Box", "_Simplex", "HalfSpace", "Intersection"}
_CONSTRAINTS = _REAL_ONLY | {
    *("AffineSet", "EuclideanBall", "GenericIntersectionProx", "Hankel", "L1Ball", "NuclearBall"),
}
# Their __call__ is not the function that their prox belongs to.
_WRONG_VALUE = {"_AdjointOperator", "_ChainOperator", "QuadraticEnvelopeRankL2", "RED"}
# Made of constraints alone, these are constraints too.
_KEEP_CONSTRAINTS = {
    *("_PostcompositionOperator", "_PrecompositionOperator", "_ChainOperator"),
    *("Orthogonal", "SingularValuePenalty", "Sum", "VStack"),
}
_PARTS = ("f", "g", "penalty")


def _names(source: Any) -> set[str]:
    """Return the names of the PyProximal classes that ``source`` is an instance of."""
    return {k.__name__ for k in type(source).__mro__ if k.__module__.startswith("pyproximal")}


def _kind(source: Any) -> str | None:
    """Return the class's name, unless it is a user's, who may have changed its meaning."""
    return type(source).__name__ if type(source).__name__ in _names(source) else None


def _parts(source: Any) -> list[Any]:
    if "QuadraticEnvelopeRankL2" in _names(source):
        return []  # convex as a whole, although its penalty is not
    found = [getattr(source, name, None) for name in _PARTS] + list(getattr(source, "ops", ()))
    return [part for part in found if isinstance(part, pyproximal.ProxOperator)]


def _tree(source: Any) -> Iterator[Any]:
    yield source
    for part in _parts(source):
        yield from _tree(part)


def _refuse_if_not_convex(source: Any, name: str) -> None:
    for part in _tree(source):
        label, weight = f"{name} holds PyProximal's {type(part).__name__}", vars(part).get("sigma")
        rising = "Nuclear" in _names(part) and np.any(np.diff(np.ravel(part.sigma)) > 0)
        if _names(part) & _NOT_CONVEX or rising:
            raise ValueError(
                f"{label}{' with rising weights' * bool(rising)}, which is not convex, so no "
                "result could be certified. Use a convex stand-in, such as L1 or Nuclear."
            )
        if callable(weight):
            raise ValueError(
                f"{label} with a sigma that changes at every step. Pass a number: the problem must "
                "stay the same while it is solved."
            )
        if weight is not None and _kind(part):
            _checks.numbers(weight, f"sigma of PyProximal's {type(part).__name__}")


class _Huber(Functional):
    """PyProximal's map switches branch at alpha instead of alpha + tau."""

    separable = True

    def __init__(self, alpha: float) -> None:
        self.alpha = _checks.number(alpha, "alpha of Huber", positive=True)
        self.lipschitz = 1 / self.alpha

    def __call__(self, x: Array) -> float:
        rounded = abs(x).clip(0, self.alpha)
        return total(abs(x) - rounded + rounded**2 / (2 * self.alpha))

    def prox(self, x: Array, tau: float | Array) -> Array:
        return x - tau * clip_magnitude(x / (tau + self.alpha), 1.0)

    def grad(self, x: Array) -> Array:
        return clip_magnitude(x / self.alpha, 1.0)


def _exact_projection(source: Any) -> Any:
    """Return the projection onto a set that PyProximal finds by bisection, or None."""
    if _kind(source) == "L1Ball":
        return L1Ball(source.radius).project
    if _kind(source) in ("_Simplex", "_Simplex_numba", "_Simplex_cuda"):
        shape, axis = source.dims or -1, source.axis if source.dims else 0
        return lambda x: project_simplex(x.reshape(shape), axis, source.radius).reshape(-1)
    if _kind(source) != "NuclearBall":
        return None

    def project(x: Array) -> Array:
        left, values, right = np.linalg.svd(x.reshape(source.dims), full_matrices=False)
        return ((left * L1Ball(source.radius).project(values)) @ right).reshape(-1)

    return project


def _mended(source: Any) -> Any:
    """Return a copy, whose warm starts are not the caller's, with exact maps at every depth."""
    mended = copy.copy(source)
    for name in _PARTS:
        if isinstance(getattr(source, name, None), pyproximal.ProxOperator):
            setattr(mended, name, _mended(getattr(source, name)))
    if _kind(source) in ("Sum", "VStack"):
        mended.ops = [_mended(part) for part in source.ops]
    if _kind(source) == "Sum":
        mended._prox = getattr(mended, source._prox.__name__)
    if _kind(source) == "Huber":
        mended.prox = _Huber(source.alpha).prox
    if _kind(source) == "L1":
        mended.proxdual = mended._proxdual_moreau  # its own loses the phase
    if (project := _exact_projection(source)) is not None:
        mended.prox = lambda x, tau: project(x)
    return mended


def _is_constraint(source: Any, x: Array) -> bool:
    """Tell a constraint by its class, or by a bool for a value; what it says is not used."""
    if _parts(source):
        parts = [_is_constraint(part, x) for part in _parts(source)]
        return all(parts) and _kind(source) in _KEEP_CONSTRAINTS
    if _names(source) & _CONSTRAINTS:
        return True
    try:
        return isinstance(source(x), bool | np.bool_)
    except (NotImplementedError, ValueError):  # no value, or a part that acts on another size
        return False


class Wrapped(Functional):
    """A ``ProxOperator`` as it is, on flat arrays."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.real_only = any(_names(part) & _REAL_ONLY for part in _tree(source))
        self.lipschitz = getattr(source, "lipschitz", None)
        self.strong_convexity = getattr(source, "strong_convexity", 0.0)
        self._has_value = False
        if _kind(source) == "L2":
            self.lipschitz = source.sigma * (1.0 if source.Op is None else opnorm(source.Op) ** 2)
            self.strong_convexity = source.sigma if source.Op is None else 0.0
        if _kind(source) == "Quadratic":
            self.lipschitz = 0.0 if source.Op is None else opnorm(source.Op)

    def _apply(self, method: Any, x: Array, *step: float) -> Array:
        # Some maps write into their argument, and those built on an FFT return complex values.
        with np.errstate(divide="ignore", invalid="ignore"):
            result = method(x.reshape(-1).copy(), *step)
        result = result if is_complex(x) else result.real
        return result.astype(x.dtype).reshape(x.shape)

    def __call__(self, x: Array) -> float:
        if self.indicator:
            return indicator_value(self._violation(x, 0.0), x)
        try:
            return float(np.real(self.source(x.reshape(-1)))) if self._has_value else math.nan
        except NotImplementedError:
            return math.nan

    def prox(self, x: Array, tau: float | Array) -> Array:
        return self._apply(self.source.prox, x, float(tau))

    def grad(self, x: Array) -> Array:
        return self._apply(lambda flat: self.source.grad(flat) + 0 * flat, x)

    def bind(self, like: Array) -> Functional:
        _checks.undivided(like, repr(self))
        bound, flat = copy.copy(self), like.reshape(-1)
        try:
            self._apply(_mended(self.source).prox, like + 1, 1.0)
        except (ValueError, IndexError) as error:
            raise ValueError(
                f"{self!r} fails on an array of {like.size} values ({error}). Check its sizes."
            ) from error
        bound.source, bound.indicator = _mended(self.source), _is_constraint(self.source, flat)
        # A constraint among other terms would add its True to their sum.
        bound._has_value = not any(
            _names(part) & _WRONG_VALUE or _is_constraint(part, flat) for part in _tree(self.source)
        )
        return bound

    def _defines(self, method: str) -> bool:
        # Without hasgrad, grad answers with the gradient of the Moreau envelope.
        return self.source.hasgrad if method == "grad" else super()._defines(method)

    def __repr__(self) -> str:
        return f"PyProximal's {type(self.source).__name__.strip('_')}"


def from_pyproximal(source: Any, name: str) -> Functional:
    """Return a ``ProxOperator`` as a functional, in several terms where that is more exact."""
    _refuse_if_not_convex(source, name)
    kind = _kind(source)
    if kind == "L1" and source.g is None:
        return L1(weights=source.sigma)
    if kind == "Box":
        return Box(source.lower, source.upper)
    if kind == "Huber":
        return _Huber(source.alpha)
    if kind == "TV" and not source.kwargs and source.dims != (0,):
        return source.sigma * TV(source.dims)
    if kind == "_PostcompositionOperator":
        return source.sigma * from_pyproximal(source.f, name)
    if kind in ("Sum", "_ChainOperator"):
        return sum((from_pyproximal(part, name) for part in _parts(source)), Combination([]))
    if kind == "AffineSet" and not np.iscomplexobj(source.b):
        return Box(source.b, source.b) @ source.Op
    if kind == "L2" and source.q is None:
        if source.b is None:
            return source.sigma * SquaredL2()
        if source.Op is not None:
            return Wrapped(pyproximal.L2(b=source.b, sigma=source.sigma)) @ source.Op
    return Wrapped(source)
