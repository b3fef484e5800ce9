"""The forms that a functional can state, so that a method need not know its class.

A method asks for the form that it can use, through `pdlops.functionals.interface`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

from numpy.typing import NDArray

from pdlops._arrays import Array, how_many, largest, namespace
from pdlops.operators.linear_map import LinearMap


@dataclass(frozen=True, eq=False)
class Separable:
    """The sum of weight |x| + curvature |x|^2 / 2 over all entries, on lower <= x <= upper.

    Each is a number or an array. An infinite weight pins its entry to zero.
    """

    weight: float | Array = 0.0
    curvature: float | Array = 0.0
    lower: float | Array = -math.inf
    upper: float | Array = math.inf

    @property
    def parameters(self) -> tuple[float | Array, ...]:
        return self.weight, self.curvature, self.lower, self.upper

    @cached_property
    def has_weight(self) -> bool:
        return largest(self.weight) > 0

    @cached_property
    def has_pins(self) -> bool:
        return largest(self.weight) == math.inf

    @cached_property
    def has_curvature(self) -> bool:
        return largest(self.curvature) > 0

    @cached_property
    def has_bounds(self) -> bool:
        return largest(self.lower) > -math.inf or largest(-self.upper) > -math.inf

    @property
    def is_quadratic(self) -> bool:
        """Whether it has a curvature alone, which may be zero."""
        return not (self.has_weight or self.has_bounds)

    @property
    def is_l1(self) -> bool:
        """Whether it has a weight alone."""
        return self.has_weight and not (self.has_curvature or self.has_bounds)

    @property
    def is_uniform(self) -> bool:
        """Whether all entries are treated alike."""
        return all(isinstance(each, float) for each in self.parameters)

    def times(self, factor: float) -> "Separable":
        return replace(self, weight=factor * self.weight, curvature=factor * self.curvature)

    def plus(self, other: "Separable") -> "Separable":
        lower, upper = _greater(self.lower, other.lower), -_greater(-self.upper, -other.upper)
        if largest(lower - upper) > 0:
            raise ValueError("The boxes in the regularizer have no point in common; widen one.")
        weight = self.weight + other.weight
        if how_many((weight == math.inf) & ((lower > 0) | (upper < 0))):
            raise ValueError(
                "An infinite weight pins an entry to zero, which the box excludes; widen the box."
            )
        return Separable(weight, self.curvature + other.curvature, lower, upper)


def _greater(a: float | Array, b: float | Array) -> float | Array:
    if isinstance(a, float) and isinstance(b, float):
        return max(a, b)
    return namespace(b if isinstance(a, float) else a).maximum(a, b)


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The constraint ||weights * x|| <= radius in the l2 norm; an equality for radius 0."""

    radius: float
    weights: float | Array = 1.0

    @property
    def is_round(self) -> bool:
        """Whether all entries have one weight."""
        return isinstance(self.weights, float)

    @property
    def reach(self) -> float:
        """The largest norm that x can have, if it `is_round`."""
        return self.radius / self.weights

    def times(self, factor: float) -> "Ellipsoid":
        return self


@dataclass(frozen=True, eq=False)
class Groups:
    """``weight`` times the sum of H(||x_g||) over groups of entries.

    H(t) is t^2 / (2 width) up to t = width and t - width / 2 beyond, so width 0 gives a norm.
    """

    axes: tuple[int, ...]
    """Entries that differ only along these form a group, unless there are `labels`."""
    labels: NDArray | None = None
    weight: float = 1.0
    width: float = 0.0

    def times(self, factor: float) -> "Groups":
        return replace(self, weight=factor * self.weight)


@dataclass(frozen=True, eq=False)
class OverField:
    """The least of first(D x - w) + second(E w) over a field w, which solvers find along with x."""

    D: Any
    """An operator."""
    first: Any
    E: Callable[[Array], LinearMap]
    """Makes that map from zeros like w."""
    second: Any

    def times(self, factor: float) -> "OverField":
        return replace(self, first=factor * self.first, second=factor * self.second)


@dataclass(frozen=True, eq=False)
class Hessian:
    """<x, Q x> / 2, where the functional's gradient applies Q. The fields serve to precondition."""

    diagonal: NDArray | None = None
    """That of Q, flat, if it is known."""
    inverse: Callable[[Array], Array] | None = None
    """Applies about the inverse of Q, up to a factor, if that is cheap."""
    is_dense: bool = False
    """Whether Q is a full matrix. A sparse one is local, as differences are."""

    def times(self, factor: float) -> "Hessian":
        return self if self.diagonal is None else replace(self, diagonal=factor * self.diagonal)


Form: TypeAlias = Separable | Ellipsoid | Groups | Hessian | OverField
