"""Operators tied to arrays that lie on several MPI ranks."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pylops

from pdlops._arrays import Array, as_shape, epsilon, is_complex, is_from
from pdlops._arrays.ranks import MPIRanks
from pdlops._input import checks
from pdlops.operators import differences
from pdlops.operators.gradient import Gradient
from pdlops.operators.layout import (
    BROADCAST,
    SCATTER,
    FlatLayout,
    RankLayout,
    checked,
    flat,
    pylops_mpi,
)
from pdlops.operators.linear_map import LinearMap, Product
from pdlops.operators.soundness import checked_product
from pdlops.operators.structure import Stencil, mesh_of, stencil_of


def ranks_of(y: Any) -> MPIRanks:
    """Return the ranks that hold the data."""
    return MPIRanks(checked(y, "y").base_comm)


def distributed_data_map(operator: Any, y: Any, real_unknown: bool) -> LinearMap:
    """Tie an ``MPILinearOperator`` to data like ``y``; its own results show how it splits."""
    _check_operator(operator, "Op")
    y = _some_data(operator) if y is None else flat(y, operator.dimsd, "y", "the operator's output")
    if is_complex(y) and not is_complex(operator):
        raise TypeError(
            "y is complex but the operator of pylops-mpi is real, and would drop the imaginary "
            "parts. Build it with a complex dtype."
        )
    ranks, zeros = ranks_of(y), y.zeros_like()
    back = checked(operator.rmatvec(zeros), "The result of the operator's rmatvec")
    image = checked(operator.matvec(back), "The result of the operator's matvec")
    dtype = np.result_type(np.float32, *(t for t in (y.dtype, image.dtype) if _is_inexact(t)))
    precision = np.finfo(dtype).dtype
    unknown = dtype if is_complex(back) and not real_unknown else precision
    domain = FlatLayout(ranks, back, operator.dims).zeros(unknown)
    data = FlatLayout(ranks, image, operator.dimsd).zeros(dtype)
    tied = _tied(operator, domain, data, back, image)
    tied.products = 3
    return tied


def distributed_term_map(
    operator: Any, domain: Array, name: str, local_map: Callable[[Any, Array, str], LinearMap]
) -> LinearMap:
    """Tie the operator inside a functional to an unknown that lies on several ranks.

    ``local_map`` does the same for an ordinary array.
    """
    layout = domain.layout
    if is_from(operator, "pylops_mpi"):
        _check_operator(operator, name)
    outline = np.broadcast_to(0, layout.shape)
    checks.shaped(outline, as_shape(operator.dims), "The unknown", f"the input of {name}")
    if is_from(operator, "pylops_mpi"):
        return _mpi_term(operator, domain, name)
    if layout.axis is None:
        return _on_every_rank(local_map(operator, np.asarray(domain), name), domain)
    if mesh_of(operator) is not None:
        raise TypeError(
            "active=, weights= and unequal widths do not work on an unknown that is split over MPI "
            "ranks. Give every rank the whole unknown, with MPIVStack."
        )
    if stencil_of(operator) is None:
        checks.undivided(domain, f"{type(operator).__name__}, {name},")
    return _split_gradient(operator, domain)


def _mpi_term(operator: Any, domain: Array, name: str) -> LinearMap:
    if is_complex(domain) and not is_complex(operator):
        raise TypeError(f"The unknown is complex but {name} is real; give it a complex dtype.")
    image = checked(operator.matvec(domain.layout.distributed(domain + 0)), f"The result of {name}")
    dtype = np.result_type(domain.dtype, np.complex64) if is_complex(image) else domain.dtype
    result = FlatLayout(domain.layout.ranks, image, operator.dimsd).zeros(dtype)
    return _tied(operator, domain, result, operator.rmatvec(image), image)


def _tied(operator: Any, domain: Array, result: Array, back: Any, image: Any) -> LinearMap:
    """``back`` and ``image`` are samples of what the operator's two products return."""

    def product(apply: Any, source: Array, target: Array, sample: Any) -> Product:
        # Made once, since making a DistributedArray takes a message to all ranks.
        argument, read = source.layout.buffer(source.dtype), target.layout.reader(sample)

        def multiply(values: Array) -> Array:
            argument.local_array[:] = values
            return target.layout.wrap(read(apply(argument)))

        return multiply

    if (local := _own_blocks(operator, domain.layout, back)) is None:
        matvec = product(operator.matvec, domain, result, image)
        rmatvec = product(operator.rmatvec, result, domain, back)
    else:
        matvec, rmatvec = _locally(local.matvec, result), _locally(local.rmatvec, domain)
    checked_product(matvec, domain, "the operator's matvec")
    rounding = max(epsilon(each) for each in (result, back, image) if _is_inexact(each.dtype))
    return LinearMap(matvec, rmatvec, domain, result, rounding, operator)


def _own_blocks(operator: Any, layout: FlatLayout, back: Any) -> pylops.LinearOperator | None:
    """Return this rank's share of an ``MPIBlockDiag`` whose input is split as it needs.

    Its own products check the split anew each time, with eight messages to all ranks.
    """
    if type(operator) is not pylops_mpi.MPIBlockDiag or layout.axis is None:
        return None
    if [size for (size,) in back.local_shapes] != layout.sizes:
        return None
    blocks = operator.ops
    return blocks[0] if len(blocks) == 1 else pylops.BlockDiag(blocks, dtype=operator.dtype)


def _locally(product: Product, target: Array) -> Product:
    return lambda values: target.layout.wrap(product(np.asarray(values)))


def _on_every_rank(plain: LinearMap, domain: Array) -> LinearMap:
    """Every rank has the whole unknown, and applies an ordinary operator to it."""
    result = RankLayout(domain.layout.ranks, plain.range.shape, None, []).wrap(plain.range)
    return replace(
        plain,
        matvec=_locally(plain.matvec, result),
        rmatvec=_locally(plain.rmatvec, domain),
        domain=domain,
        range=result,
    )


def _split_gradient(whole: Gradient, domain: Array) -> LinearMap:
    """The gradient of this rank's rows, mended at the seams with one row from each neighbour."""
    ranks, row = domain.layout.ranks, math.prod(whole.dims[1:])
    if any(size % row for size in domain.layout.sizes):
        raise ValueError(
            f"The gradient of an array of shape {whole.dims} needs whole rows on every rank, but "
            f"Op gives them {domain.layout.sizes} unknowns. Split it at multiples of {row}."
        )
    layout = RankLayout(
        ranks, as_shape(whole.dimsd), 1, [size // row for size in domain.layout.sizes]
    )
    local = Stencil(layout.local_shape[1:], whole.axes, whole.spacing)
    down = whole.axes.index(0) if 0 in whole.axes else None

    def forward(values: Array) -> Array:
        x = np.asarray(values).reshape(local.dims)
        result = differences.forward(local, x)
        if down is not None and (below := ranks.from_next(x[:1])) is not None:
            result[down, -1:] = (below - x[-1:]) / whole.spacing[down]
        return layout.wrap(result)

    def adjoint(values: Array) -> Array:
        v = np.asarray(values).reshape(layout.local_shape)
        result = differences.adjoint(local, v)
        if down is not None:
            if (above := ranks.from_previous(v[down, -1:])) is not None:
                result[:1] += above / whole.spacing[down]
            if ranks.rank < ranks.size - 1:
                result[-1:] -= v[down, -1:] / whole.spacing[down]
        return domain.layout.wrap(result)

    size, zeros = (
        differences.exact_norm(local._replace(dims=whole.dims)),
        layout.zeros(domain.dtype),
    )
    return LinearMap(
        forward, adjoint, domain, zeros, epsilon(domain), whole, known_norm=size, trusted=True
    )


def _some_data(operator: Any) -> Any:
    """Return zeros in a partition that the operator's adjoint takes."""

    def zeros(partition: Any) -> Any:
        values = np.zeros(operator.shape[0], operator.dtype)
        return pylops_mpi.DistributedArray.to_dist(values, operator.base_comm, partition=partition)

    try:
        operator.rmatvec(zeros(SCATTER))
    except ValueError:
        return zeros(BROADCAST)
    return zeros(SCATTER)


def _check_operator(operator: Any, name: str) -> None:
    if not isinstance(operator, pylops_mpi.MPILinearOperator):
        raise TypeError(
            f"{name} is pylops-mpi's {type(operator).__name__}; pass an MPILinearOperator. For "
            "a stacked one write a term for each part, and for MPIGradient use pdlops.Gradient."
        )


def _is_inexact(dtype: Any) -> bool:
    return np.dtype(dtype).kind in "fc"
