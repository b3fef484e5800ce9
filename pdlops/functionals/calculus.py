"""The rules by which other libraries build one functional from another, with exact maps.

For the rules see Parikh and Boyd, Proximal Algorithms (2014), sections 2.1 and 2.2.
"""

import copy
import math

import numpy as np

from pdlops._arrays import Array, as_shape, inner, is_complex, largest, like, namespace, total
from pdlops._input import checks
from pdlops.functionals.base import Combination, Functional, Term, indicator_value
from pdlops.functionals.elementwise import Elementwise, shrinkage
from pdlops.functionals.separable import SeparableSum
from pdlops.operators.stacked import Part, joined


def _fitted(values: complex | Array, template: Array, name: str) -> complex | Array:
    if np.iscomplexobj(values) and not is_complex(template):
        if np.any(np.imag(values)):
            raise TypeError(f"{name} is complex, but acts on real values. Make y complex.")
        values = np.real(values)
    if np.ndim(values):
        return like(checks.shaped(values, template.shape, name, "what it acts on"), template)
    return np.asarray(values).item()


class _Derived(Functional):
    """Has the methods and the domain of its base."""

    def __init__(self, base: Functional) -> None:
        self.base = base
        self.indicator, self.real_only = base.indicator, base.real_only

    def _defines(self, method: str) -> bool:
        if method in ("prox", "prox_conjugate"):
            either = self.base._defines("prox") or self.base._defines("prox_conjugate")
            return method == "prox" and either
        return super()._defines(method) and self.base._defines(method)

    def _restricts(self) -> bool:
        return self.base._restricts()

    def _spans_ranks(self) -> bool:
        return False

    def __repr__(self) -> str:
        return repr(self.base)


class Stretched(_Derived):
    """f(factor x), with x read as an array of ``shape``."""

    def __init__(self, base: Functional, shape: tuple[int, ...], factor: complex = 1.0) -> None:
        super().__init__(base)
        self.shape, self.factor = shape, factor
        self.strong_convexity = abs(factor) ** 2 * base.strong_convexity
        self.lipschitz = None if base.lipschitz is None else abs(factor) ** 2 * base.lipschitz

    def _inside(self, x: Array) -> Array:
        return self.factor * x.reshape(self.shape)

    def __call__(self, x: Array) -> float:
        return self.base(self._inside(x))

    def prox(self, x: Array, tau: float | Array) -> Array:
        inside = self.base.prox(self._inside(x), abs(self.factor) ** 2 * tau)
        return inside.reshape(x.shape) / self.factor

    def grad(self, x: Array) -> Array:
        return self.factor.conjugate() * self.base.grad(self._inside(x)).reshape(x.shape)

    def project(self, x: Array) -> Array:
        if not self._restricts():
            return x
        return self.base.project(self._inside(x)).reshape(x.shape) / self.factor

    def conjugate(self, p: Array) -> float:
        return self.base.conjugate(p.reshape(self.shape) / self.factor.conjugate())

    def dual_norm(self, p: Array) -> float:
        return self.base.dual_norm(p.reshape(self.shape) / self.factor.conjugate())

    def bind(self, like: Array) -> Functional:
        like = checks.shaped(like, self.shape, "The argument", f"the space of {self!r}")
        bound = copy.copy(self)
        bound.base = self.base.bind(like)
        bound.factor = _fitted(self.factor, like, f"The factor in {self!r}")
        return bound


def stretched(functional: Functional, shape: tuple[int, ...], factor: complex) -> Functional:
    """Return x -> f(factor x) for x of ``shape``, term by term."""
    return Combination(
        [
            Term(Stretched(f, shape if W is None else as_shape(W.dimsd), factor), W)
            for f, W, _ in map(Term.folded, functional._terms())
        ]
    )


class Tilted(_Derived):
    """f(x) + Re <slope, x> + curvature |x|^2 / 2."""

    def __init__(self, base: Functional, slope: Array, curvature: float = 0.0) -> None:
        super().__init__(base)
        self.slope, self.curvature, self.indicator = slope, curvature, False
        self.strong_convexity = base.strong_convexity + curvature
        self.lipschitz = None if base.lipschitz is None else base.lipschitz + curvature

    def __call__(self, x: Array) -> float:
        own = inner(x, self.slope.reshape(x.shape) + self.curvature / 2 * x)
        # A solver asks only at points that it has projected, where rounding must not count.
        return own if self.base.indicator else own + self.base(x)

    def prox(self, x: Array, tau: float | Array) -> Array:
        damping = 1 + tau * self.curvature
        return self.base.prox((x - tau * self.slope.reshape(x.shape)) / damping, tau / damping)

    def grad(self, x: Array) -> Array:
        return self.base.grad(x) + self.slope.reshape(x.shape) + self.curvature * x

    def project(self, x: Array) -> Array:
        return self.base.project(x)

    def _defines(self, method: str) -> bool:
        return self._restricts() if method == "project" else super()._defines(method)

    def bind(self, like: Array) -> Functional:
        bound = copy.copy(self)
        bound.base = self.base.bind(like)
        bound.slope = _fitted(self.slope, like, f"The linear term of {self!r}")
        return bound


def alone(functional: Functional) -> Functional | None:
    """Return the only term of a sum, if it acts on x directly."""
    terms = functional._terms()
    return terms[0].functional if len(terms) == 1 and terms[0].operator is None else None


def tilted(functional: Functional, slope: Array, curvature: float = 0.0) -> Functional:
    """Add a linear and a quadratic term; within the proximal map, if there is just one."""
    if (single := alone(functional)) is not None:
        return Tilted(single, slope, curvature)
    return functional + Tilted(Elementwise(), slope, curvature)


class ByRuns(SeparableSum):
    """A sum of functionals, each of one run of the entries of a flat array."""

    def __init__(self, parts: list[Functional], sizes: list[int]) -> None:
        ends = np.cumsum(sizes).tolist()
        runs = [Part(None, slice(e - n, e), (n,), False) for n, e in zip(sizes, ends, strict=True)]
        super().__init__(list(zip(runs, parts, strict=True)))
        self.parts, self.sizes = parts, sizes
        self.real_only = any(f.real_only for f in parts)
        constants = [f.lipschitz for f in parts if f.lipschitz is not None]
        self.lipschitz = max(constants) if len(constants) == len(parts) else None

    def grad(self, x: Array) -> Array:
        return joined([f.grad(own) for f, own in self._each(x)])

    def bind(self, like: Array) -> Functional:
        return ByRuns([f.bind(own) for f, own in self._each(like)], self.sizes)

    def _defines(self, method: str) -> bool:
        if method in ("prox", "prox_conjugate"):
            return all(f._defines("prox") or f._defines("prox_conjugate") for f in self.parts)
        if method in ("grad", "dual_norm"):
            return all(f._defines(method) for f in self.parts)
        return super()._defines(method)

    def __repr__(self) -> str:
        return f"SeparableSum({', '.join(map(repr, self.parts))})"


class PointwiseHuber(Functional):
    """The sum over points i of w_i H(|x_i|), where x has ``components`` runs of one value a point.

    H(t) is t^2 / (2 width) up to t = width and t - width / 2 beyond, so width 0 gives a norm.
    """

    def __init__(self, components: int, width: float, weights: float | Array = 1.0) -> None:
        self.components, self.width, self.weights = components, width, weights
        self.separable = components == 1
        self.lipschitz = largest(weights) / width if width else None

    def _sizes(self, x: Array) -> Array:
        if self.components == 1:
            return abs(x)
        return namespace(x).sqrt((abs(x.reshape(self.components, -1)) ** 2).sum(axis=0))

    def _clipped(self, x: Array) -> Array:
        factors = shrinkage(self._sizes(x), self.weights)
        if self.components == 1:
            return x * factors
        return (x.reshape(self.components, -1) * factors).reshape(x.shape)

    def __call__(self, x: Array) -> float:
        sizes = self._sizes(x)
        rounded = sizes.clip(0, self.width)
        return total(self.weights * (sizes - rounded + rounded**2 / (2 * self.width or 1)))

    def _widths(self, x: Array) -> float | Array:
        """Return width / w for each entry: the curvature of the conjugate."""
        if isinstance(self.weights, float) or self.components == 1:
            return self.width / self.weights
        return namespace(x).stack([self.width / self.weights] * self.components).reshape(x.shape)

    def prox(self, x: Array, tau: float | Array) -> Array:
        return x - tau * self._clipped(x / (tau + self._widths(x)))

    def grad(self, x: Array) -> Array:
        return self._clipped(x / self._widths(x))

    def dual_norm(self, p: Array) -> float:
        return largest(self._sizes(p) / self.weights)

    def conjugate(self, p: Array) -> float:
        inside = indicator_value(self.dual_norm(p) - 1, p)
        return math.inf if inside else inner(p, self._widths(p) * p) / 2

    def bind(self, like: Array) -> Functional:
        bound = copy.copy(self)
        bound.weights = checks.parameter(self.weights, self._sizes(like), "The weights")
        return bound

    def __repr__(self) -> str:
        return "Huber" if self.width else "GroupL1"
