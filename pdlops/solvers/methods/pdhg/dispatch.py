"""The one place that chooses between compiled kernels and the plain array code they stand in for.

Kernels are imported on first use, since that loads numba.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pdlops._arrays import Array, everywhere, inner, is_distributed, size_of
from pdlops.functionals import interface as ask
from pdlops.operators.linear_map import LinearMap
from pdlops.operators.structure import Stencil
from pdlops.solvers.problem import Block, Problem

# Below this many entries NumPy's temporaries stay in cache and a kernel gains little.
_LARGE_ARRAY = 4096


def _is_real_numpy(x: Array) -> bool:
    return type(x) is np.ndarray and x.dtype.char in "fd"


def _suit_kernels(first: Array, *others: Array) -> bool:
    """One MPI rank's parts do too: kernels see them as plain arrays."""
    return (
        size_of(first) >= _LARGE_ARRAY
        and (type(first) is np.ndarray or is_distributed(first))
        and first.dtype.char in "fd"
        and first.flags.c_contiguous
        and all(
            type(each) is type(first) and each.shape == first.shape and each.dtype == first.dtype
            for each in others
        )
    )


def combine(
    a: float,
    x: Array,
    b: float,
    y: Array,
    c: float = 0.0,
    z: Array = None,
    *,
    reuse_x: bool = False,
) -> Array:
    """Return a x + b y, plus c z if there is a z. With ``reuse_x`` it may take the place of x."""
    if size_of(x) < _LARGE_ARRAY or not _suit_kernels(x, y, y if z is None else z):
        result = a * x
        result += y if b == 1 else b * y
        if z is not None:
            result += c * z
        return result
    from pdlops.solvers.methods.pdhg import kernels

    terms = a, x.ravel(), b, y.ravel(), *((0.0, y.ravel()) if z is None else (c, z.ravel()))
    if reuse_x:
        kernels.combine_into_first(*terms)
        return x
    out = np.empty_like(x)
    kernels.combine(*terms, out.ravel())
    return out


def squared_distance(a: Array, b: Array, weights: float | Array) -> float:
    """Return the sum of weights |a - b|^2."""
    if not (isinstance(weights, float) and _suit_kernels(a, b)):
        return inner(a - b, weights * (a - b))
    from pdlops.solvers.methods.pdhg import kernels

    # Weighted before the sum, which ranks with parts too small for the kernel also add to.
    return everywhere(a, weights * kernels.squared_distance(a.ravel(), b.ravel()), "sum")


def dual_step(block: Block, v: Array, argument: Array, x: Array, sigma: float | Array) -> Array:
    """Return the prox of the block's conjugate at v + sigma (K x - shift).

    ``argument`` is K x - shift if that is known, else None.
    """
    functional, own = block.functional, argument is None
    argument = block.forward(x) if own else argument
    if not isinstance(sigma, float):
        return functional.prox_conjugate(v + sigma * argument, sigma)
    groups = ask.group_form(functional) if own and _suit_kernels(argument, v) else None
    if groups is None or groups.axes != (0,) or groups.labels is not None or groups.width:
        return functional.prox_conjugate(combine(sigma, argument, 1.0, v, reuse_x=own), sigma)
    from pdlops.solvers.methods.pdhg import kernels

    old, new = (each.ravel().reshape(len(v), -1) for each in (v, argument))
    kernels.ascend_groups(old, new, sigma, groups.weight)
    return argument


def adjoint_sum(blocks: Sequence[Block], duals: Sequence[Array]) -> Array:
    """Return the sum of K* v over the blocks."""
    result = blocks[0].map.adjoint(duals[0])
    for block, dual in zip(blocks[1:], duals[1:], strict=True):
        term = dual if block.map.is_identity else block.map.adjoint(dual)
        result = combine(1.0, result, 1.0, term, reuse_x=True)
    return result


def squared_image(linear: LinearMap, x: Array) -> float:
    """Return ||K x||^2; for a gradient without an array for its result."""
    gradient = linear.stencil
    if gradient is None or not (_is_real_numpy(x) and _suit_kernels(x)):
        return inner(image := linear.forward(x), image)
    from pdlops.solvers.methods.pdhg import kernels

    return sum(
        kernels.squared_differences(*_lines(gradient, axis, x)) / step**2
        for axis, step in zip(gradient.axes, gradient.spacing, strict=True)
    )


def _lines(gradient: Stencil, axis: int, x: NDArray) -> tuple[NDArray, int]:
    """Return x as rows along which neighbours on that axis are so many entries apart."""
    return x.ravel().reshape(math.prod(gradient.dims[:axis]), -1), math.prod(
        gradient.dims[axis + 1 :]
    )


def with_compiled_gradients(problem: Problem) -> Problem:
    """Return the same problem, with kernels for the differences in its regularizers."""

    def compiled(term: Block) -> Block:
        gradient, domain = term.map.stencil, term.map.domain
        if gradient is None or not (_is_real_numpy(domain) and domain.size >= _LARGE_ARRAY):
            return term
        if set(gradient.spacing) != {1}:
            return term
        matvec, rmatvec = partial(_forward, gradient), partial(_adjoint, gradient)
        return replace(term, map=replace(term.map, matvec=matvec, rmatvec=rmatvec))

    split, smooth = tuple(map(compiled, problem.split)), tuple(map(compiled, problem.smooth))
    return replace(problem, split=split, smooth=smooth)


def _forward(gradient: Stencil, x: NDArray) -> NDArray:
    from pdlops.solvers.methods.pdhg import kernels

    out = np.empty((len(gradient.axes), *gradient.dims), x.dtype)
    for part, axis in zip(out, gradient.axes, strict=True):
        kernels.differences(*_lines(gradient, axis, x), _lines(gradient, axis, part)[0])
    return out


def _adjoint(gradient: Stencil, y: NDArray) -> NDArray:
    from pdlops.solvers.methods.pdhg import kernels

    out = np.zeros(gradient.dims, y.dtype)
    for part, axis in zip(y.ravel().reshape(-1, *gradient.dims), gradient.axes, strict=True):
        target = _lines(gradient, axis, out)[0]
        kernels.add_adjoint_differences(*_lines(gradient, axis, part), target)
    return out
