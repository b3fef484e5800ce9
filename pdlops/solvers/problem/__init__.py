"""A checked problem, as the pieces that a primal-dual step can handle."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, TypeVar

from pdlops._arrays import (
    Array,
    entries,
    how_many,
    largest,
    norm,
    public,
    reshaped,
    shared,
    type_of,
)
from pdlops._input import checks
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Functional
from pdlops.operators.cancellation import Cancellation
from pdlops.operators.linear_map import LinearMap, identity_map
from pdlops.operators.norm import norm_bound, stacked_norm
from pdlops.operators.stacked import Part, joined, map_on_part, masked_map, summed_map
from pdlops.solvers.problem.samples import on_samples
from pdlops.solvers.result import hidden_state

T = TypeVar("T")
U = TypeVar("U")
P = ParamSpec("P")


@dataclass(frozen=True)
class Block:
    """A term h(K x - shift)."""

    functional: Functional
    map: LinearMap
    shift: Array = None

    def forward(self, x: Array) -> Array:
        """Return K x - shift, the argument of h."""
        return self.map.forward(x) if self.shift is None else self.map.forward(x) - self.shift

    def lifted(self, part: Part, domain: Array) -> "Block":
        """Return the same term on a flat unknown, of which its own is one part."""
        return replace(self, map=summed_map([(part, self.map)], domain))


class Squares(NamedTuple):
    """The constraint ||weights * r|| <= radius, or without a radius ||weights * r||^2 / 2."""

    weights: float | Array
    radius: float | None


@dataclass(frozen=True)
class PerTerm(Generic[T]):
    """One value for each term of a `Problem`, under the same names. It iterates in this order."""

    data: T
    split: tuple[T, ...]
    smooth: tuple[T, ...]
    primal: T

    @property
    def blocks(self) -> tuple[T, ...]:
        return self.data, *self.split

    @property
    def penalties(self) -> tuple[T, ...]:
        return self.split + self.smooth

    @property
    def mapped(self) -> tuple[T, ...]:
        """Those of the terms that have an operator: all but the primal one."""
        return self.data, *self.penalties

    def __iter__(self) -> Iterator[T]:
        return iter((*self.mapped, self.primal))

    def filled(self, values: Iterable[U]) -> "PerTerm[U]":
        """Return other values, given in order, for the same terms."""
        data, *penalties, primal = values
        count = len(self.split)
        return PerTerm(data, tuple(penalties[:count]), tuple(penalties[count:]), primal)

    def each(self, function: Callable[..., U], *others: Iterable[Any]) -> "PerTerm[U]":
        """Apply a function to each term's value, and to that term's value in ``others``."""
        return self.filled(function(*row) for row in zip(self, *others, strict=True))


@dataclass(frozen=True)
class Problem:
    """Minimize the sum of these terms over x."""

    primal: Functional
    """The part of the regularizer that acts on x directly, and keeps its prox."""
    data: Block
    """The fidelity on K x - y."""
    split: tuple[Block, ...] = ()
    """The other parts of the regularizer, each of which gets a dual variable."""
    smooth: tuple[Block, ...] = ()
    """The terms that enter by their gradients."""
    parts: tuple[Part, ...] = ()
    """The unknowns in a flat x, the hidden ones last; empty if there is only one."""
    valid: Array = None
    """One at the samples that count, if not all do. At the others y and K x are zero."""
    center: Array = None
    """The background that a term is taken around, if one is."""
    cancellation: Cancellation = field(default_factory=Cancellation, compare=False, repr=False)
    """The one that is checked before each product of the user's operators."""
    shapes: dict[str | None, tuple[int, ...]] = field(default_factory=dict)
    """The shape in which its regularizer reads each unknown, or (); for figures."""
    is_column: bool = False
    """Whether y came as one column. The arrays here lack that axis, and results get it back."""
    library: Array = None
    """An array of the caller's library, if the arrays here are NumPy's views of its tensors."""
    dense_allowance: float = 1.0
    """A factor on the number of unknowns up to which the matrices may be factorized."""
    learnt: dict[Hashable, Any] = field(default_factory=dict, compare=False, repr=False)
    """For `remembered` alone. Problems made by ``replace`` share it."""

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The terms with a dual variable. Every list of duals or images is in this order."""
        return self.data, *self.split

    @property
    def penalties(self) -> tuple[Block, ...]:
        """The regularizer's terms other than the primal one."""
        return self.split + self.smooth

    @cached_property
    def terms(self) -> PerTerm[Block]:
        """All terms, the primal one as a block with the identity."""
        own = Block(self.primal, identity_map(self.domain))
        return PerTerm(self.data, self.split, self.smooth, own)

    @property
    def y(self) -> Array:
        return self.data.shift

    @property
    def domain(self) -> Array:
        """Zeros like x, which must not be written to."""
        return self.data.map.domain

    @property
    def default_start(self) -> Array:
        """The background, or zero: where the regularizers are least. It must not be written to."""
        return self.domain if self.center is None else self.center

    @cached_property
    def samples(self) -> int:
        """The number of samples that count."""
        return entries(self.y) if self.valid is None else how_many(self.valid > 0)

    @cached_property
    def squares(self) -> Squares | None:
        """The fidelity as a weighted sum of squares, if it is one."""
        if (ball := ask.ellipsoid_form(self.data.functional)) is not None:
            return Squares(ball.weights, ball.radius)
        curvature = ask.curvature_of(self.data.functional)
        return (
            Squares(curvature**0.5, None) if curvature is not None and largest(curvature) else None
        )

    @cached_property
    def data_norm(self) -> float:
        return norm(self.y)

    @cached_property
    def rounding(self) -> float:
        return max(term.map.rounding for term in (self.data, *self.penalties))

    @property
    def is_single_precision(self) -> bool:
        return self.rounding > 1e-10

    @cached_property
    def norms(self) -> list[float]:
        """An upper bound on each block's operator norm; 1 stands in for a zero operator's."""
        return [norm_bound(block.map) or 1.0 for block in self.blocks]

    @cached_property
    def lipschitz(self) -> float:
        """An upper bound on the Lipschitz constant of `gradient`."""
        return sum(
            _squared_norm(term.map) * (term.functional.lipschitz or 0) for term in self.smooth
        )

    def gradient(self, x: Array) -> Array:
        """Return the gradient of the smooth terms."""
        return sum(term.map.adjoint(term.functional.grad(term.forward(x))) for term in self.smooth)

    def forward(self, x: Array) -> list[Array]:
        return [block.forward(x) for block in self.blocks]

    def adjoint(self, duals: list[Array]) -> Array:
        """Return the sum of K* v over the blocks."""
        v, *others = duals
        result = self.data.map.adjoint(v)
        for block, dual in zip(self.split, others, strict=True):
            result = result + block.map.adjoint(dual)
        return result

    def norm(self, weights: list[float | Array], scale: float | Array = 1.0) -> float:
        """Estimate from below the norm of all the blocks' operators, stacked and weighted."""
        return stacked_norm([block.map for block in self.blocks], weights, scale=scale, tol=1e-3)

    def maps_on(self, part: Part) -> PerTerm[LinearMap | None]:
        """Return each term's map on one unknown alone, or None if it does not read that unknown."""
        data, *penalties = (map_on_part(term.map, part) for term in self.terms.mapped)
        if data is not None and self.valid is not None:
            data = masked_map(data, reshaped(self.valid, data.range.shape))
        return self.terms.filled([data, *penalties, identity_map(part.of(self.domain))])

    def with_data(self, **changes: Any) -> "Problem":
        """Return the problem with another ``functional``, already bound, or ``shift``."""
        return replace(self, data=replace(self.data, **changes))

    def with_fidelity(self, fidelity: Functional) -> "Problem":
        return self.with_data(functional=on_samples(fidelity.bind(self.y), self.y, self.valid))

    def shown(self, x: Array) -> Array:
        """Return the unknown as the user knows it: without hidden parts."""
        if not self.parts:
            return self.with_column(x)
        first = self.parts[0]
        return self.with_column(first.of(x)) if first.name is None else x[: self._shown_size]

    def for_caller(self, values: Array, template: Array) -> Array:
        """Return an array like ``template`` as the user gets it: a tensor, or distributed."""
        return shared(public(values, template), self.library)

    def with_column(self, values: Array) -> Array:
        """Return an unknown or a dual, if there is one, with the last axis that y came with."""
        return values[..., None] if self.is_column and values is not None else values

    def hidden(self, x: Array) -> Array:
        """Return the hidden parts of the unknown, flat, or None."""
        return x[self._shown_size :] if any(part.hidden for part in self.parts) else None

    @property
    def _shown_size(self) -> int:
        return max(part.slice.stop for part in self.parts if not part.hidden)

    def unknown(self, given: Any, name: str, rest: Array) -> Array:
        """Return a checked copy of the user's x, with what it leaves out taken from ``rest``."""
        named = {part.name: part for part in self.parts if part.name is not None}
        if isinstance(given, Mapping):
            own = by_name(given, named, name)
            given = joined(
                [
                    part.of(rest)
                    if own[key] is None
                    else checks.start(own[key], part.of(rest), f"{name}[{key!r}]", "that unknown")
                    for key, part in named.items()
                ]
            )
        x, hidden = checks.start(given, self.shown(rest), name, "the unknown"), self.hidden(rest)
        return reshaped(x, rest.shape) if hidden is None else joined([x, hidden], type_of(rest))

    def start(self, x0: Any, v0: Any) -> tuple[Array, list[Array]]:
        """Return copies of the starting points; ``v0`` may be an earlier result, for all duals."""
        given, earlier = hidden_state(v0)
        if 1 < len(given) != len(self.blocks):
            raise ValueError("v0 is the result for another regularizer; pass only its v.")
        duals = [block.map.range + 0 for block in self.blocks]
        for index, dual in enumerate(given):
            duals[index] = checks.start(dual, duals[index], "v0", "the data")
        v, *others = duals
        if self.valid is not None:
            v = v * self.valid
        x = self.default_start + 0
        if earlier is not None and (hidden := self.hidden(x)) is not None:
            x = joined([self.shown(x), checks.start(earlier, hidden, "v0", "the field of TGV")])
        return x if x0 is None else self.unknown(x0, "x0", x), [v, *others]


def remembered(
    function: Callable[Concatenate[Problem, P], T],
) -> Callable[Concatenate[Problem, P], T]:
    """Compute once what depends only on a problem's operators and on hashable arguments.

    Problems that differ only in their data or in the radius then share the result.
    """

    @wraps(function)
    def recalled(problem: Problem, /, *arguments: P.args, **options: P.kwargs) -> T:
        key = function.__module__, function.__name__, arguments, tuple(options.items())
        if key not in problem.learnt:
            problem.learnt[key] = function(problem, *arguments, **options)
        return problem.learnt[key]

    return recalled


def _squared_norm(linear: LinearMap) -> float:
    # The customary bound rather than the exact norm, so that steps agree with the literature.
    if linear.stencil is not None:
        return sum(4 / step**2 for step in linear.stencil.spacing)
    return norm_bound(linear) ** 2


def by_name(given: Any, names: Mapping[Any, Any], role: str) -> dict[Any, Any]:
    """Return a dictionary's entry for each unknown, or None for one that it leaves out."""
    if not names or None in names:
        raise TypeError(f"{role} is a dictionary, so Op must be one too, with the same keys.")
    if unknown := [key for key in given if key not in names]:
        raise ValueError(f"{role} has the key {unknown[0]!r}, but those of Op are {list(names)}.")
    return {key: given.get(key) for key in names}
