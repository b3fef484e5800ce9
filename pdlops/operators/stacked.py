"""Several unknowns stacked in one flat array, and maps built from other maps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdlops._arrays import (
    Array,
    cast,
    copied,
    flattened,
    is_complex,
    namespace,
    new_zeros,
    real_part,
    reshaped,
    size_of,
    type_of,
)
from pdlops.operators.linear_map import LinearMap


@dataclass(frozen=True, eq=False)
class Part:
    """The place of one unknown in the flat array of all."""

    name: str | None
    """The user's key; None for a sole unknown, and for a hidden one."""
    slice: slice
    shape: tuple[int, ...]
    real: bool
    """Whether it is real, even if the flat array is complex for another part's sake."""
    hidden: bool = False
    """Whether a regularizer has brought it in, so that the user never sees it."""

    def of(self, x: Array) -> Array:
        """Return this part of a flat array, shaped; it may be a view."""
        values = reshaped(x[self.slice], self.shape)
        return copied(real_part(values)) if self.real and is_complex(values) else values


def lay_out(named: dict[Any, Array], hidden: Sequence[Array]) -> tuple[tuple[Part, ...], Array]:
    """Return a part for each array of zeros, the hidden ones last, and the flat zeros of all."""
    parts: list[Part] = []
    for name, zeros in [*named.items(), *((None, each) for each in hidden)]:
        start = parts[-1].slice.stop if parts else 0
        place, is_hidden = slice(start, start + size_of(zeros)), len(parts) >= len(named)
        parts.append(Part(name, place, zeros.shape, not is_complex(zeros), is_hidden))
    return tuple(parts), joined([*named.values(), *hidden])


def joined(pieces: Sequence[Array], dtype: Any = None) -> Array:
    """Return the arrays one after another, as a new flat array."""
    flat = namespace(pieces[0]).concat([flattened(piece) for piece in pieces])
    return flat if dtype is None else cast(flat, dtype)


@dataclass(frozen=True)
class SumOverParts:
    """The operator x -> sum of map(part of x), for pieces in the order of their parts."""

    pieces: tuple[tuple[Part, LinearMap], ...]
    domain: Array

    def matvec(self, x: Array) -> Array:
        first, *others = (flattened(linear.forward(part.of(x))) for part, linear in self.pieces)
        return sum(others, first)

    def rmatvec(self, v: Array) -> Array:
        chunks, done = [], 0
        for part, linear in self.pieces:
            real = is_complex(v) and not is_complex(linear.range)
            back = linear.adjoint(copied(real_part(v)) if real else v)
            chunks += [self.domain[done : part.slice.start], back]
            done = part.slice.stop
        return joined([*chunks, self.domain[done:]])


def summed_map(pieces: Sequence[tuple[Part, LinearMap]], domain: Array) -> LinearMap:
    """Return the map on the flat ``domain`` that adds up the maps of some of its parts."""
    operator, maps = SumOverParts(tuple(pieces), domain), [linear for _, linear in pieces]
    shape = max((each.range.shape for each in maps), key=len)
    result = new_zeros(domain, shape, np.result_type(*(type_of(each.range) for each in maps)))
    norms = [each.known_norm for each in maps if each.known_norm is not None]
    total = _derived(maps, operator.matvec, operator.rmatvec, domain, result, operator)
    total.known_norm = math.hypot(*norms) if len(norms) == len(maps) else None
    if sum(size_of(each.domain) for each in maps) == size_of(domain) and all(
        each.matrix is not None
        and (each.domain.dtype, each.range.dtype) == (domain.dtype, result.dtype)
        for each in maps
    ):
        total.matrix = np.hstack([each.matrix for each in maps])
    return total


def map_on_part(linear: LinearMap, part: Part) -> LinearMap | None:
    """Return the piece of a `summed_map` that reads one part, unmasked; None if none does."""
    return next((own for which, own in linear.operator.pieces if which is part), None)


def composed_map(outer: LinearMap, inner: LinearMap) -> LinearMap:
    """Return the map that applies ``inner`` and then ``outer``."""
    if inner.operator is None:
        return outer
    return _derived(
        [outer, inner],
        lambda x: outer.forward(inner.forward(x)),
        lambda v: inner.adjoint(outer.adjoint(v)),
        inner.domain,
        outer.range,
        (outer.operator, inner.operator),
    )


def negative_identity(domain: Array) -> LinearMap:
    """Return x -> -x on arrays like ``domain``."""

    def negate(x: Array) -> Array:
        return -x

    return LinearMap(negate, negate, domain, domain, 0.0, -1, known_norm=1.0, trusted=True)


def masked_map(linear: LinearMap, valid: Array) -> LinearMap:
    """Return the map with its result zero where ``valid`` is; ``operator`` stays the unmasked."""
    masked = _derived(
        [linear],
        lambda x: flattened(linear.forward(x) * valid),
        lambda v: flattened(linear.adjoint(reshaped(v, valid.shape) * valid)),
        linear.domain,
        linear.range,
        linear.operator,
    )
    masked.stencil = None
    if linear.matrix is not None:
        masked.matrix = linear.matrix * valid[:, None]
    return masked


def _derived(
    maps: Sequence[LinearMap],
    matvec: Any,
    rmatvec: Any,
    domain: Array,
    result: Array,
    operator: Any,
) -> LinearMap:
    """Return a map made of others, with what is known of them."""
    rounding, trusted = max(each.rounding for each in maps), all(each.trusted for each in maps)
    linear = LinearMap(matvec, rmatvec, domain, result, rounding, operator, trusted=trusted)
    linear.verified = all(each.trusted or each.verified for each in maps)
    linear.products = max(each.products for each in maps)
    return linear
