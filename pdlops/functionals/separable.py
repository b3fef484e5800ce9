"""A sum of functionals that each act on one of several unknowns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from pdlops._arrays import Array, largest, type_of
from pdlops._arrays.real import real_size
from pdlops.functionals.base import Functional, indicator_value, pieces_of
from pdlops.functionals.pieces import NotConic, Piece, places, selection
from pdlops.operators.stacked import Part, joined


class SeparableSum(Functional):
    """The sum of f(part of x) over bound functionals, one for each part of a flat x, in order.

    A step is one number or a flat array, which must be constant within the part of a functional
    that is not separable.
    """

    def __init__(self, terms: Sequence[tuple[Part, Functional]]) -> None:
        self.terms = list(terms)
        functionals = [f for _, f in terms]
        self.strong_convexity = min(f.strong_convexity for f in functionals)
        self.indicator = all(f.indicator for f in functionals)
        self.separable = all(f.separable for f in functionals)

    def _each(self, x: Array) -> Iterator[tuple[Functional, Array]]:
        return ((f, part.of(x)) for part, f in self.terms)

    def _mapped(self, method: str, x: Array, step: float | Array) -> Array:
        results = []
        for part, f in self.terms:
            own = part.of(step) if getattr(step, "ndim", 0) else step
            results.append(getattr(f, method)(part.of(x), own if f.separable else largest(own)))
        return joined(results, type_of(x))

    def __call__(self, x: Array) -> float:
        return sum(
            indicator_value(f._violation(own, 0.0), own) if f.indicator else f(own)
            for f, own in self._each(x)
        )

    def prox(self, x: Array, tau: float | Array) -> Array:
        return self._mapped("prox", x, tau)

    def prox_conjugate(self, v: Array, sigma: float | Array) -> Array:
        return self._mapped("prox_conjugate", v, sigma)

    def conjugate(self, p: Array) -> float:
        return sum(f.conjugate(own) for f, own in self._each(p))

    def dual_norm(self, p: Array) -> float:
        return max(f.dual_norm(own) for f, own in self._each(p))

    def project(self, x: Array) -> Array:
        if not self._restricts():
            return x
        return joined([f.project(own) for f, own in self._each(x)], type_of(x))

    def _pieces(self, like: Array, factor: float) -> Iterator[Piece]:
        for part, f in self.terms:
            index = places(like)[part.slice, : 1 if part.real else None]
            for piece in pieces_of(f, part.of(like), factor):
                if piece.T is not None:  # the parts' extra unknowns would be taken for the same
                    raise NotConic
                yield replace(piece, S=piece.S @ selection(real_size(like), index))

    def _defines(self, method: str) -> bool:
        if method == "__call__":
            return all(f.indicator or f._defines(method) for _, f in self.terms)
        if method == "conjugate":
            return all(f._defines(method) for _, f in self.terms)
        return super()._defines(method)

    def _restricts(self) -> bool:
        return any(f._restricts() for _, f in self.terms)

    def __repr__(self) -> str:
        return repr({part.name: f for part, f in self.terms if not part.hidden})
