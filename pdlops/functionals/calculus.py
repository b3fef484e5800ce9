"""The rules by which other libraries build one functional from another, with exact maps.

For the rules see Parikh and Boyd, Proximal Algorithms (2014), sections 2.1 and 2.2.
"""

from typing import Any

import numpy as np

from pdlops._arrays import Array, as_shape, inner, is_complex, like, reshaped
from pdlops._input import checks
from pdlops.functionals.base import Combination, Functional, Term, Wrapper, has_prox
from pdlops.functionals.elementwise import Elementwise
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


class _Derived(Wrapper):
    """Takes one step for all entries of a whole array, and has no prox of its conjugate."""

    def __init__(self, base: Functional) -> None:
        super().__init__(base)
        self.separable = False

    def _defines(self, method: str) -> bool:
        if method in ("prox", "prox_conjugate"):
            return method == "prox" and has_prox(self.base)
        return Functional._defines(self, method) and self.base._defines(method)

    def _spans_ranks(self) -> bool:
        return False

    def _reading(self, operator: Any) -> Any:
        return operator

    def __repr__(self) -> str:
        return repr(self.base)


class Stretched(_Derived):
    """f(factor x), with x read as an array of ``shape``."""

    def __init__(self, base: Functional, shape: tuple[int, ...], factor: complex = 1.0) -> None:
        super().__init__(base)
        self.shape, self.factor = shape, factor
        self.strong_convexity = abs(factor) ** 2 * base.strong_convexity
        self.lipschitz = None if base.lipschitz is None else abs(factor) ** 2 * base.lipschitz

    def _named_axes(self) -> tuple[int, ...]:
        return ()  # those of its base are axes of its own shape

    def _inside(self, x: Array) -> Array:
        return self.factor * reshaped(x, self.shape)

    def __call__(self, x: Array) -> float:
        return self.base(self._inside(x))

    def prox(self, x: Array, tau: float | Array) -> Array:
        inside = self.base.prox(self._inside(x), abs(self.factor) ** 2 * tau)
        return reshaped(inside, x.shape) / self.factor

    def grad(self, x: Array) -> Array:
        return self.factor.conjugate() * reshaped(self.base.grad(self._inside(x)), x.shape)

    def project(self, x: Array) -> Array:
        if not self._restricts():
            return x
        return reshaped(self.base.project(self._inside(x)), x.shape) / self.factor

    def conjugate(self, p: Array) -> float:
        return self.base.conjugate(reshaped(p, self.shape) / self.factor.conjugate())

    def dual_norm(self, p: Array) -> float:
        return self.base.dual_norm(reshaped(p, self.shape) / self.factor.conjugate())

    def bind(self, like: Array) -> Functional:
        like = checks.shaped(like, self.shape, "The argument", f"the space of {self!r}")
        bound = self._with_base(self.base.bind(like))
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
        own = inner(x, reshaped(self.slope, x.shape) + self.curvature / 2 * x)
        # A solver asks only at points that it has projected, where rounding must not count.
        return own if self.base.indicator else own + self.base(x)

    def prox(self, x: Array, tau: float | Array) -> Array:
        damping = 1 + tau * self.curvature
        return self.base.prox((x - tau * reshaped(self.slope, x.shape)) / damping, tau / damping)

    def grad(self, x: Array) -> Array:
        return self.base.grad(x) + reshaped(self.slope, x.shape) + self.curvature * x

    def project(self, x: Array) -> Array:
        return self.base.project(x)

    def _defines(self, method: str) -> bool:
        return self._restricts() if method == "project" else super()._defines(method)

    def _to_bind(self) -> tuple[Array]:
        return (self.slope,)

    def bind(self, like: Array) -> Functional:
        bound = self._with_base(self.base.bind(like))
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
            return all(map(has_prox, self.parts))
        if method in ("grad", "dual_norm"):
            return all(f._defines(method) for f in self.parts)
        return super()._defines(method)

    def __repr__(self) -> str:
        return f"SeparableSum({', '.join(map(repr, self.parts))})"
