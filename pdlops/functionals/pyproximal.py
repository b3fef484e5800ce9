"""PyProximal's operators as functionals.

Those whose proximal map is an inner iteration, or faulty, give way to exact equivalents: an
error in the map would be an error in the certificate. This module is imported only once a
``ProxOperator`` has been seen.
"""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.sparse.linalg import LinearOperator, cg

from pdlops._arrays import (
    Array,
    cast,
    copied,
    epsilon,
    flattened,
    is_complex,
    is_on_host,
    moved,
    real_part,
    reshaped,
    to_host,
    type_of,
)
from pdlops._arrays.boundary import explained
from pdlops._input import checks
from pdlops._runtime.extras import require
from pdlops._runtime.warnings import warn
from pdlops.functionals.balls import L1Ball
from pdlops.functionals.base import Combination, Functional, indicator_value
from pdlops.functionals.calculus import alone, tilted
from pdlops.functionals.elementwise import L1, Box, SquaredL2
from pdlops.functionals.groups import PointwiseHuber
from pdlops.functionals.pyproximal_version import check_as_known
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
# Their __call__ leaves out a complex conjugate.
_WRONG_COMPLEX_VALUE = {"Nuclear", "SingularValuePenalty", "Quadratic", "_SumOperator"}
# Parameters with a value for each entry, which may be shaped like an image.
_PER_ENTRY: dict[str | None, tuple[str, ...]] = {
    "Box": ("lower", "upper"),
    "EuclideanBall": ("center",),
    "L1": ("sigma", "g"),
    "L2": ("b", "q"),
    "_PrecompositionOperator": ("b",),
    "_SumOperator": ("v",),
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
            checks.numbers(weight, f"sigma of PyProximal's {type(part).__name__}")


def _huber(source: Any) -> Functional:
    """PyProximal's map switches branch at alpha instead of alpha + tau."""
    return PointwiseHuber(1, checks.number(source.alpha, "alpha of Huber", positive=True))


def _sum_weights(source: Any) -> list[float]:
    """Return the weights that the map of a ``Sum`` gives its terms; its value has none."""
    if not (source.use_original_tau and source._prox.__name__ == "_more_prox"):
        return [1.0] * len(source.ops)
    weights = checks.numbers(source.w, "weights of PyProximal's Sum")
    return list(np.asarray(weights) / np.sum(weights))


def _padded_convolution_prox(source: Any, x: Array, tau: float) -> Array:
    """Solve the normal equations of ``L2Convolve``; its own map is exact only without padding."""
    # Its gradient is exact, and its map is the inverse of the padded system: a preconditioner.
    zero = np.zeros(x.size, complex)
    slope, offset = source.grad(zero), type(source).prox(source, zero, tau)

    def part(values: Array) -> Array:
        return values if is_complex(x) else values.real

    system, inverse = (
        LinearOperator((x.size, x.size), product, dtype=x.dtype)
        for product in (
            lambda u: u + tau * part(source.grad(u) - slope),
            lambda u: part(type(source).prox(source, u, tau) - offset),
        )
    )
    return cg(system, x - tau * part(slope), rtol=100 * epsilon(x), maxiter=200, M=inverse)[0]


def _weighted_nuclear_prox(source: Any, x: Array, tau: float) -> Array:
    """Shrink the singular values and keep their order, which PyProximal's map does not."""
    left, values, right = np.linalg.svd(x.reshape(source.dim), full_matrices=False)
    shrunk = values - tau * np.asarray(source.sigma)[: values.size]
    return ((left * isotonic_regression(shrunk, increasing=False).x.clip(0)) @ right).reshape(-1)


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
        mended.prox = _huber(source).prox
    if _kind(source) == "Nuclear" and np.size(source.sigma) > 1:
        mended.prox = partial(_weighted_nuclear_prox, source)
    if _kind(source) == "L2Convolve":
        mended.prox = partial(_padded_convolution_prox, source)
    if _kind(source) == "L2":
        mended.qgrad = True  # without it the gradient is another function's
    for name in _PER_ENTRY.get(_kind(source), ()):
        if np.ndim(getattr(source, name)) > 1:
            setattr(mended, name, np.ravel(getattr(source, name)))
    if _kind(source) == "Box":
        mended.box = pyproximal.projection.BoxProj(mended.lower, mended.upper)
    if _kind(source) == "EuclideanBall":
        mended.ball = pyproximal.projection.EuclideanBallProj(mended.center, mended.radius)
    if _kind(source) == "L1":
        # Its own loses the phase, so take Moreau's identity.
        mended.proxdual = lambda x, tau: x - tau * mended.prox(x / tau, 1 / tau)
    if (project := _exact_projection(source)) is not None:
        mended.prox = lambda x, tau: project(x)
    return mended


def _has_wrong_value(source: Any, x: Array) -> bool:
    kind = _kind(source)
    if is_complex(x) and (kind in _WRONG_COMPLEX_VALUE or (kind == "L2" and source.q is not None)):
        return True
    if kind == "Nuclear":  # it pairs the weights with one eigenvalue for each column
        return np.size(source.sigma) not in (1, source.dim[1])
    if kind == "Sum":
        return set(_sum_weights(source)) != {1.0}
    return bool(_names(source) & _WRONG_VALUE)


def _is_constraint(source: Any, x: Array) -> bool:
    """Tell a constraint by its class, or by a bool for a value; what it says is not used."""
    if _parts(source):
        parts = [_is_constraint(part, x) for part in _parts(source)]
        return all(parts) and _kind(source) in _KEEP_CONSTRAINTS
    if _names(source) & _CONSTRAINTS:
        return True
    try:
        return isinstance(source(copied(x)), bool | np.bool_)
    except (
        NotImplementedError,
        ValueError,
        IndexError,
        TypeError,
    ):  # no value, or a part that acts on another size
        return False


def _flat_copy(x: Array) -> Array:
    """PyProximal takes NumPy's and CuPy's arrays, and some of its methods write into them."""
    flat = copied(flattened(x))
    return to_host(flat) if is_on_host(x) else flat


class Wrapped(Functional):
    """A ``ProxOperator`` as it is, on flat arrays."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.real_only = any(_names(part) & _REAL_ONLY for part in _tree(source))
        self.lipschitz = getattr(source, "lipschitz", None)
        self.strong_convexity = getattr(source, "strong_convexity", 0.0)
        self._has_value = False
        if _kind(source) == "L2":
            direct = source.Op is None or source.b is None
            self.lipschitz = source.sigma * (1.0 if direct else opnorm(source.Op) ** 2)
            self.strong_convexity = source.sigma if direct else 0.0
        if _kind(source) == "Quadratic":
            self.lipschitz = 0.0 if source.Op is None else opnorm(source.Op)

    def _apply(self, method: Any, x: Array, *step: float) -> Array:
        # Some maps write into their argument, and those built on an FFT return complex values.
        with np.errstate(divide="ignore", invalid="ignore"):
            result = moved(method(_flat_copy(x), *step), x)
        result = result if is_complex(x) else real_part(result)
        return copied(reshaped(cast(result, type_of(x)), x.shape))

    def __call__(self, x: Array) -> float:
        if self.indicator:
            return indicator_value(self._violation(x, 0.0), x)
        try:
            return float(np.real(self.source(_flat_copy(x)))) if self._has_value else math.nan
        except NotImplementedError:
            return math.nan

    def prox(self, x: Array, tau: float | Array) -> Array:
        return self._apply(self.source.prox, x, float(tau))

    def grad(self, x: Array) -> Array:
        return self._apply(lambda flat: self.source.grad(flat) + 0 * flat, x)

    def bind(self, like: Array) -> Functional:
        checks.undivided(like, repr(self))
        bound, flat = copy.copy(self), _flat_copy(like)
        with explained(repr(self), like, "Check its sizes, and which arrays it takes."):
            self._apply(_mended(self.source).prox, like + 1, 1.0)
        bound.source = _mended(self.source)
        bound.indicator = _is_constraint(bound.source, flat)
        # A constraint among other terms would add its True to their sum.
        bound._has_value = not any(
            _has_wrong_value(part, like) or _is_constraint(part, flat)
            for part in _tree(bound.source)
        )
        return bound

    def _defines(self, method: str) -> bool:
        if method == "__call__":
            return self._has_value or self.indicator
        # Without hasgrad, grad answers with the gradient of the Moreau envelope.
        return self.source.hasgrad if method == "grad" else super()._defines(method)

    def __repr__(self) -> str:
        return f"PyProximal's {type(self.source).__name__.strip('_')}"


def from_pyproximal(source: Any, name: str) -> Functional:
    """Return a ``ProxOperator`` as a functional, in several terms where that is more exact."""
    for part in filter(_kind, _tree(source)):
        check_as_known(part, name)
    _refuse_if_not_convex(source, name)
    kind = _kind(source)
    if kind == "L1" and source.g is None:
        return L1(weights=source.sigma)
    if kind == "Box":
        return Box(source.lower, source.upper)
    if kind == "Huber":
        return _huber(source)
    if kind == "TV" and source.dims != (0,):  # wx and its like change only the inner steps
        return source.sigma * TV(source.dims)
    if kind == "_PostcompositionOperator":
        return source.sigma * from_pyproximal(source.f, name)
    if kind == "Sum":
        terms = zip(_sum_weights(source), source.ops, strict=True)
        return sum(
            (weight * from_pyproximal(part, name) for weight, part in terms), Combination([])
        )
    if kind == "_ChainOperator":
        return sum((from_pyproximal(part, name) for part in _parts(source)), Combination([]))
    if kind == "AffineSet" and not np.iscomplexobj(source.b):
        return Box(source.b, source.b) @ source.Op
    if kind == "L2" and source.Op is not None and source.b is None:
        warn(f"{name} holds PyProximal's L2 with Op but no b, which ignores Op. Pass zeros as b.")
    if kind == "L2" and source.b is None and source.q is None:
        return source.sigma * SquaredL2()
    if kind == "L2" and source.b is not None and source.Op is not None:
        fit = Wrapped(pyproximal.L2(b=source.b, sigma=source.sigma)) @ source.Op
        return fit if source.q is None else tilted(fit, source.alpha * np.asarray(source.q))
    if kind == "_SumOperator" and alone(base := from_pyproximal(source.f, name)) is None:
        return tilted(base, source.v)
    return Wrapped(source)
