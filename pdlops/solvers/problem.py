"""A checked problem, split into the pieces that a primal-dual step can handle."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pdlops._arrays import Array, entries, is_from, largest, like, namespace, norm, total
from pdlops._input import checks
from pdlops.functionals.adapters import adapted, as_fidelity
from pdlops.functionals.balls import L2Ball
from pdlops.functionals.base import Combination, Functional
from pdlops.functionals.claims import verified
from pdlops.functionals.elementwise import Elementwise
from pdlops.functionals.separable import SeparableSum
from pdlops.operators.adjoint import check_adjoint
from pdlops.operators.columns import map_for
from pdlops.operators.gradient import Gradient
from pdlops.operators.linear_map import LinearMap
from pdlops.operators.maps import as_data, data_map
from pdlops.operators.norm import norm_bound, stacked_norm
from pdlops.operators.stacked import Part, joined, lay_out, masked_map, summed_map
from pdlops.solvers.samples import on_samples, valid_samples, without_gaps
from pdlops.solvers.terms import Block as Block
from pdlops.solvers.terms import Terms, bound, generalized_blocks, slopes_of, split


@dataclass(frozen=True)
class Problem:
    """Minimize primal(x) + the smooth terms + the blocks, of which the first is the fidelity."""

    primal: Functional
    blocks: tuple[Block, ...]
    smooth: tuple[Block, ...]
    models: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)
    """What has been learnt about the operators; problems made by `replace` share it."""
    parts: tuple[Part, ...] = ()
    """The unknowns in a flat x, the hidden ones last; empty if there is only one."""
    valid: Array = None
    """One at the samples that count, if not all do. At the others y and K x are zero."""
    center: Array = None
    """The default start, if a term is taken around a background."""

    @property
    def data(self) -> Block:
        return self.blocks[0]

    @property
    def y(self) -> Array:
        return self.data.shift

    @property
    def domain(self) -> Array:
        return self.data.map.domain

    @cached_property
    def samples(self) -> int:
        """The number of samples that count."""
        return entries(self.y) if self.valid is None else round(total(1 * (self.valid > 0)))

    @cached_property
    def data_norm(self) -> float:
        return norm(self.y)

    @cached_property
    def rounding(self) -> float:
        return max(block.map.rounding for block in self.blocks + self.smooth)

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
        result = self.data.map.adjoint(duals[0])
        for index in range(1, len(duals)):
            result = result + self.blocks[index].map.adjoint(duals[index])
        return result

    def norm(self, weights: list[float | Array], scale: float | Array = 1.0) -> float:
        """Estimate from below the norm of all the blocks' operators, stacked and weighted."""
        return stacked_norm([block.map for block in self.blocks], weights, scale=scale, tol=1e-3)

    def with_fidelity(self, fidelity: Functional) -> "Problem":
        data = replace(self.data, functional=on_samples(fidelity.bind(self.y), self.y, self.valid))
        return replace(self, blocks=(data, *self.blocks[1:]))

    def shown(self, x: Array) -> Array:
        """Return the unknown as the user knows it: without hidden parts."""
        if not self.parts:
            return x
        first = self.parts[0]
        return first.of(x) if first.name is None else x[: self._shown_size]

    def hidden(self, x: Array) -> Array:
        """Return the hidden parts of the unknown, flat, or None."""
        return x[self._shown_size :] if self.parts and self.parts[-1].hidden else None

    @property
    def _shown_size(self) -> int:
        return max(part.slice.stop for part in self.parts if not part.hidden)

    def unknown(self, given: Any, name: str, rest: Array) -> Array:
        """Return a checked copy of the user's x, with what it leaves out taken from ``rest``."""
        named = {part.name: part for part in self.parts if part.name is not None}
        if isinstance(given, Mapping):
            own = _by_name(given, named, name)
            given = joined(
                [
                    part.of(rest)
                    if own[key] is None
                    else checks.start(own[key], part.of(rest), f"{name}[{key!r}]", "that unknown")
                    for key, part in named.items()
                ]
            )
        x, hidden = checks.start(given, self.shown(rest), name, "the unknown"), self.hidden(rest)
        return x if hidden is None else joined([x, hidden], rest.dtype)

    def start(self, x0: Any, v0: Any) -> tuple[Array, list[Array]]:
        """Return copies of the starting points; ``v0`` may be an earlier result, for all duals."""
        given = getattr(v0, "_duals", () if v0 is None else (v0,))
        if 1 < len(given) != len(self.blocks):
            raise ValueError("v0 is the result for another regularizer; pass only its v.")
        duals = [block.map.range + 0 for block in self.blocks]
        for index, dual in enumerate(given):
            duals[index] = checks.start(dual, duals[index], "v0", "the data")
        if self.valid is not None:
            duals[0] = duals[0] * self.valid
        x = (self.domain if self.center is None else self.center) + 0
        earlier, hidden = getattr(v0, "_hidden", None), self.hidden(x)
        if earlier is not None and hidden is not None:
            x = joined([self.shown(x), checks.start(earlier, hidden, "v0", "the field of TGV")])
        return x if x0 is None else self.unknown(x0, "x0", x), duals


def _squared_norm(linear: LinearMap) -> float:
    # The customary bound rather than the exact norm, so that steps agree with the literature.
    if isinstance(linear.operator, Gradient):
        return sum(4 / step**2 for step in linear.operator.spacing)
    return norm_bound(linear) ** 2


def build_problem(
    Op: Any, y: Any, reg: Any, smooth: Any, fidelity: Any, check: bool, valid: Any = None
) -> Problem:
    """Check the input and split it up. No ``fidelity`` means the equality constraint."""
    operators = _operators(Op)
    regs, smooths = _functionals(reg, operators, "reg"), _functionals(smooth, operators, "smooth")
    fidelity = L2Ball(0.0) if fidelity is None else as_fidelity(fidelity)
    real = {key: regs[key].real_only or smooths[key].real_only for key in operators}
    if is_from(Op, "pylops_mpi"):
        maps = {None: data_map(Op, y, real_unknown=real[None])}
        y, *masks = without_gaps(maps[None].range.layout.own(y, "y", "the operator's output"))
    else:
        y, *masks = without_gaps(y)
        y = as_data(Op, y)
        maps = _data_maps(operators, y, real)
    if check:
        for key, linear in maps.items():
            check_adjoint(linear, "Op" if key is None else f"Op[{key!r}]")

    data = _common_range(maps)
    valid = valid_samples(y, data, fidelity, valid, *masks)
    y = y.reshape(data.shape)
    y = like(y if valid is None else namespace(y).where(valid > 0, y, 0), data)
    checks.squarable(largest(abs(y)), y, "y")
    terms = {key: split(regs[key], smooths[key], maps[key], y, check) for key in operators}

    problem = _assembled(
        Block(bound(fidelity, y, "fidelity"), next(iter(maps.values())), y), maps, terms
    )
    fidelity, forward = problem.data.functional, problem.data.map
    if check:
        fidelity = verified(fidelity, "fidelity", forward, forward, y)
    first = replace(problem.data, functional=on_samples(fidelity, y, valid))
    if valid is not None:
        local = first.local and masked_map(first.local, valid)
        first = replace(first, map=masked_map(forward, valid), local=local)
    return replace(problem, blocks=(first, *problem.blocks[1:]), valid=valid)


def _operators(Op: Any) -> dict[Any, Any]:
    """Return the operator of each unknown; a sole unknown has the key None."""
    if not isinstance(Op, Mapping) or hasattr(Op, "shape"):  # SciPy's dok_array is a dict
        return {None: Op}
    if not Op or not all(isinstance(key, str) for key in Op):
        raise ValueError(f'Op has the keys {list(Op)}; name each unknown, as in {{"signal": K}}.')
    if any(is_from(each, "pylops_mpi") for each in Op.values()):
        raise TypeError("Several unknowns do not work with pylops-mpi's operators; stack them.")
    return dict(Op)


def _by_name(given: Any, names: Mapping[Any, Any], role: str) -> dict[Any, Any]:
    """Return a dictionary's entry for each unknown, or None for one that it leaves out."""
    if not names or None in names:
        raise TypeError(f"{role} is a dictionary, so Op must be one too, with the same keys.")
    if unknown := [key for key in given if key not in names]:
        raise ValueError(f"{role} has the key {unknown[0]!r}, but those of Op are {list(names)}.")
    return {key: given.get(key) for key in names}


def _functionals(given: Any, operators: dict[Any, Any], role: str) -> dict[Any, Functional]:
    if isinstance(given, Mapping):
        each = _by_name(given, operators, role)
    elif given is None or None in operators:
        each = dict.fromkeys(operators, given)
    else:
        raise TypeError(
            f"Op names several unknowns, so {role} must say which of them a term is for, as in "
            f"{{{next(iter(operators))!r}: {given!r}}}."
        )
    return {
        key: Combination([])
        if f is None
        else adapted(f, role if key is None else f"{role}[{key!r}]")
        for key, f in each.items()
    }


def _data_maps(operators: dict[Any, Any], y: Array, real: dict[Any, bool]) -> dict[Any, LinearMap]:
    """Tie each operator to y, all in the highest precision that one of them needs."""

    def tied(key: str | None, y: Array) -> LinearMap:
        try:
            linear = map_for(operators[key], y, real_unknown=real[key])
            if linear.matrix is not None:  # its products are trusted, and never probed
                checks.finite(linear.matrix, "Op")
            return linear
        except (TypeError, ValueError) as error:
            if key is not None:
                error.add_note(f"This is about Op[{key!r}].")
            raise

    maps = {key: tied(key, y) for key in operators}
    if len({np.finfo(each.domain.dtype).bits for each in maps.values()}) > 1:
        maps = {key: tied(key, y.astype(np.result_type(y.dtype, float))) for key in operators}
    return maps


def _common_range(maps: dict[Any, LinearMap]) -> Array:
    """Return zeros like the sum of the maps' results."""
    first, *others = sorted((each.range for each in maps.values()), key=lambda each: -each.ndim)
    for other in others:
        first = first + checks.shaped(other, first.shape, "The result of one Op", "another's")
    return first


def _assembled(data: Block, maps: dict[Any, LinearMap], terms: dict[Any, Terms]) -> Problem:
    """Put the unknowns, and the vector field of each `TGV`, into one flat array if need be."""
    sole = terms.get(None)
    if sole is not None and not sole.generalized:
        return Problem(sole.primal, (data, *sole.blocks), tuple(sole.smooth), center=sole.center)
    fields = [slopes_of(term).range for each in terms.values() for term in each.generalized]
    parts, domain = lay_out({key: linear.domain for key, linear in maps.items()}, fields)
    shown, hidden = parts[: len(maps)], parts[len(maps) :]
    pieces = [(part, maps[part.name]) for part in shown]
    data = (
        data.lifted(shown[0], domain)
        if len(shown) == 1
        else replace(data, map=summed_map(pieces, domain))
    )
    blocks, smooth, free = [data], [], iter(hidden)
    for part, own in zip(shown, terms.values(), strict=True):
        blocks += [block.lifted(part, domain) for block in own.blocks]
        smooth += [block.lifted(part, domain) for block in own.smooth]
        for term in own.generalized:
            blocks += generalized_blocks(term, part, next(free), domain)
    primal = SeparableSum([(p, Elementwise() if p.hidden else terms[p.name].primal) for p in parts])
    center = None
    if any(own.center is not None for own in terms.values()):
        starts = [
            maps[key].domain if own.center is None else own.center for key, own in terms.items()
        ]
        center = joined([*starts, *fields])
    return Problem(primal, tuple(blocks), tuple(smooth), parts=parts, center=center)
