"""Checking what the user gave, and making a `Problem` of it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pdlops._arrays import (
    Array,
    as_shape,
    cast,
    is_from,
    is_on_cpu,
    largest,
    like,
    namespace,
    new_zeros,
    reshaped,
    size_of,
    to_host,
    type_of,
)
from pdlops._input import checks
from pdlops.functionals import interface as ask
from pdlops.functionals.interface import Ellipsoid, Functional, Separable
from pdlops.operators.adapters import as_operator
from pdlops.operators.adjoint import check_adjoint
from pdlops.operators.cancellation import Cancellation
from pdlops.operators.columns import columns_of, map_for
from pdlops.operators.linear_map import LinearMap
from pdlops.operators.maps import as_data, data_map
from pdlops.operators.stacked import joined, lay_out, masked_map, summed_map
from pdlops.operators.viewed import on_views
from pdlops.solvers.options import Options
from pdlops.solvers.problem import Block, Problem, by_name
from pdlops.solvers.problem.samples import on_samples, valid_samples, without_gaps
from pdlops.solvers.problem.terms import Terms, bound, split


def build_problem(
    Op: Any, y: Any, reg: Any, options: Options, *, merge: bool = True, view: bool = True
) -> Problem:
    """Check the input and split it up. Without a fidelity it has the equality constraint.

    Of the options it reads ``smooth``, ``fidelity``, ``valid`` and ``check_adjoint``. ``merge`` is
    as in `split`. With ``view``, tensors on the CPU are solved for as NumPy arrays.
    """
    operators, dot_test = _operators(Op), options.check_adjoint
    regs = _functionals(reg, operators, "reg")
    smooths = _functionals(options.smooth, operators, "smooth")
    penalties, is_column = {key: regs[key] + smooths[key] for key in operators}, False
    library = None
    if is_from(Op, "pylops_mpi"):
        maps = {None: data_map(Op, y, real_unknown=penalties[None].real_only)}
        y, *masks = without_gaps(maps[None].range.layout.own(y, "y", "the operator's output"))
    else:
        y, *masks = without_gaps(y)
        y = as_data(Op, y)
        if view and is_on_cpu(y) and not _needs_tensors(*penalties.values(), options.fidelity):
            library, y = new_zeros(y, 0, np.result_type(type_of(y), np.float32)), to_host(y)
            operators = {key: on_views(each, library) for key, each in operators.items()}
        maps, is_column = _data_maps(operators, y, penalties)
    for key, linear in maps.items():
        if dot_test:
            check_adjoint(linear, "Op" if key is None else f"Op[{key!r}]")
        linear.responses = None

    data = _common_range(maps)
    fidelity = ask.of_ellipsoid(Ellipsoid(0.0))
    if options.fidelity is not None:
        fidelity = ask.as_fidelity(options.fidelity, data)
        if isinstance(options.delta, str) and ask.chose_radius(fidelity):
            fidelity = ask.resized(fidelity, 1.0)  # until the search has found the radius
        _refuse_flat_axes(fidelity, data, tuple(y.shape), "fidelity", "y has")
    shapes = {key: ask.shape_read_by(penalties[key]) for key in operators}
    for key, shape in shapes.items():
        _refuse_flat_axes(penalties[key], maps[key].domain, shape, "reg", "another term reads")
    valid = valid_samples(y, data, fidelity, options.valid, *masks)
    y = reshaped(y, data.shape)
    y = like(y if valid is None else namespace(y).where(valid > 0, y, 0), data)
    checks.squarable(largest(abs(y)), y, "y")
    terms = {
        key: split(
            regs[key], smooths[key], maps[key], y, dot_test=dot_test, merge=merge, library=library
        )
        for key in operators
    }

    problem = _assembled(bound(fidelity, y, "fidelity"), y, maps, terms)
    fidelity, forward = problem.data.functional, problem.data.map
    fidelity = ask.verified(fidelity, "fidelity", forward, forward, y, strict=dot_test)
    if valid is not None:
        forward = masked_map(forward, valid)
    cancellation = Cancellation(len(maps))
    for linear in maps.values():
        linear.cancellation = cancellation
    fit = Block(on_samples(fidelity, y, valid), forward, y)
    return replace(
        problem,
        data=fit,
        valid=valid,
        cancellation=cancellation,
        shapes=shapes,
        is_column=is_column,
        library=library,
    )


def _operators(Op: Any) -> dict[Any, Any]:
    """Return the operator of each unknown; a sole unknown has the key None."""
    if not isinstance(Op, Mapping) or hasattr(Op, "shape"):  # SciPy's dok_array is a dict
        return {None: Op}
    if not Op or not all(isinstance(key, str) for key in Op):
        raise ValueError(f'Op has the keys {list(Op)}; name each unknown, as in {{"signal": K}}.')
    if any(is_from(each, "pylops_mpi") for each in Op.values()):
        raise TypeError("Several unknowns do not work with pylops-mpi's operators; stack them.")
    return dict(Op)


def _functionals(given: Any, operators: dict[Any, Any], role: str) -> dict[Any, Functional]:
    if isinstance(given, Mapping):
        each = by_name(given, operators, role)
    elif given is None or None in operators:
        each = dict.fromkeys(operators, given)
    else:
        raise TypeError(
            f"Op names several unknowns, so {role} must say which of them a term is for, as in "
            f"{{{next(iter(operators))!r}: {given!r}}}."
        )
    return {
        key: ask.nothing()
        if f is None
        else ask.adapted(f, role if key is None else f"{role}[{key!r}]")
        for key, f in each.items()
    }


def _needs_tensors(*functionals: Any) -> bool:
    """Tell whether any is the user's own, which is promised arrays of the library of y."""
    given = [ask.adapted(f, "fidelity") for f in functionals if f is not None]
    return any(ask.is_users(term.functional) for f in given for term in ask.terms_of(f))


@contextmanager
def _about(key: str | None) -> Iterator[None]:
    """Say which of several operators an error is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if key is not None:
            error.add_note(f"This is about Op[{key!r}].")
        raise


def _data_maps(
    sources: dict[Any, Any], y: Array, penalties: dict[Any, Functional]
) -> tuple[dict[Any, LinearMap], bool]:
    """Tie each operator to y, all in the highest precision that one of them needs.

    Also tell whether y is one column, whose axis the maps leave out as no term needs it.
    """
    operators = {}
    for key, source in sources.items():
        with _about(key):
            operators[key] = as_operator(source)
    keeps_one = any(
        not 0 <= axis < len(operators[key].dims)
        for key in operators
        for axis in ask.axes_named_by(penalties[key])
    )

    def tied(key: str | None, y: Array) -> LinearMap:
        with _about(key):
            real = penalties[key].real_only
            linear = map_for(operators[key], y, real_unknown=real, keeps_one=keeps_one)
            if linear.matrix is not None:  # its products are trusted, and never probed
                checks.finite(linear.matrix, "Op")
            return linear

    maps = {key: tied(key, y) for key in operators}
    if len({np.finfo(type_of(each.domain)).bits for each in maps.values()}) > 1:
        maps = {key: tied(key, cast(y, np.result_type(type_of(y), float))) for key in operators}
    is_column = all(columns_of(y, as_shape(each.dimsd)) == 1 for each in operators.values())
    return maps, is_column and not keeps_one


def _refuse_flat_axes(
    functional: Functional, argument: Array, shape: tuple[int, ...], role: str, witness: str
) -> None:
    """Refuse a term along an axis of a flat argument that is known to stand for a shaped one.

    It would take the whole array for one line, which may or may not be meant.
    """
    is_flat = sum(size > 1 for size in argument.shape) <= 1 < sum(size > 1 for size in shape)
    if not (is_flat and math.prod(shape) == size_of(argument) and ask.axes_named_by(functional)):
        return
    identity = f"pylops.Identity({shape}, dtype=Op.dtype)"
    raise ValueError(
        f"{role} works along axis {ask.axes_named_by(functional)[0]} of an array that Op leaves "
        f"flat, while {witness} the shape {shape}. Give Op that shape, as "
        f"{f'Op @ {identity}' if role == 'reg' else f'{identity} @ Op'} does. To work on the "
        "whole array, pass axis=None to Simplex, or all axes of that shape to GroupL1."
    )


def _common_range(maps: dict[Any, LinearMap]) -> Array:
    """Return zeros like the sum of the maps' results."""
    first, *others = sorted((each.range for each in maps.values()), key=lambda each: -each.ndim)
    for other in others:
        first = first + checks.shaped(other, first.shape, "The result of one Op", "another's")
    return first


def _assembled(
    fidelity: Functional, y: Array, maps: dict[Any, LinearMap], terms: dict[Any, Terms]
) -> Problem:
    """Put the unknowns, and the fields that terms bring with them, into one array if need be."""
    sole = terms.get(None)
    if sole is not None and not sole.over_fields:
        data = Block(fidelity, maps[None], y)
        return Problem(sole.primal, data, tuple(sole.split), tuple(sole.smooth), center=sole.center)

    fields = [term.D.range for own in terms.values() for term in own.over_fields]
    parts, domain = lay_out({key: linear.domain for key, linear in maps.items()}, fields)
    shown, hidden = parts[: len(maps)], parts[len(maps) :]
    data = Block(fidelity, summed_map([(part, maps[part.name]) for part in shown], domain), y)
    blocks, smooth, unused = [], [], iter(hidden)
    for part, own in zip(shown, terms.values(), strict=True):
        blocks += [block.lifted(part, domain) for block in own.split]
        smooth += [block.lifted(part, domain) for block in own.smooth]
        for term in own.over_fields:
            blocks += term.blocks(part, next(unused), domain)
    primals = [(part, terms[part.name].primal) for part in shown]
    primals += [(part, ask.of_separable(Separable())) for part in hidden]
    center = None
    if any(own.center is not None for own in terms.values()):
        starts = [
            maps[key].domain if own.center is None else own.center for key, own in terms.items()
        ]
        center = joined([*starts, *fields])
    return Problem(ask.of_parts(primals), data, tuple(blocks), tuple(smooth), parts, center=center)
