"""Array operations that work in the array's own library, and across MPI ranks.

Code that may meet any library's arrays is written to the array API standard: it calls the functions
here or those of ``namespace(x)``, never NumPy's methods, and does no arithmetic on masks.

Every reduction in the solvers goes through this module. An array that holds one rank's part of a
larger one is a `LocalArray`, through whose ``across_ranks`` local results become global.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from pdlops._arrays.device import Array as Array
from pdlops._arrays.device import adopted as adopted
from pdlops._arrays.device import cast as cast
from pdlops._arrays.device import copied as copied
from pdlops._arrays.device import flattened as flattened
from pdlops._arrays.device import is_foreign as is_foreign
from pdlops._arrays.device import is_half as is_half
from pdlops._arrays.device import is_on_cpu as is_on_cpu
from pdlops._arrays.device import is_on_host as is_on_host
from pdlops._arrays.device import moved as moved
from pdlops._arrays.device import namespace as namespace
from pdlops._arrays.device import new_zeros as new_zeros
from pdlops._arrays.device import place_of as place_of
from pdlops._arrays.device import real_part as real_part
from pdlops._arrays.device import reshaped as reshaped
from pdlops._arrays.device import shared as shared
from pdlops._arrays.device import size_of as size_of
from pdlops._arrays.device import to_host as to_host
from pdlops._arrays.device import type_of as type_of
from pdlops._arrays.ranks import LocalArray


def conjugated(x: Array) -> Array:
    """Return the complex conjugate, which for a real array is the array itself."""
    return namespace(x).conj(x) if is_complex(x) else x


def quotient(a: Array, b: float | Array) -> Array:
    """Return a / b, and zero where b is zero."""
    if isinstance(b, float):
        return a / b if b else 0 * a
    return a / namespace(b).where(b == 0, math.inf, b)


def clipped(x: Array, lower: float | Array, upper: float | Array) -> Array:
    """Return the nearest values between the bounds."""
    if isinstance(x, np.ndarray) or not is_foreign(x):
        return x.clip(lower, upper)
    xp = namespace(x)
    return xp.minimum(xp.maximum(x, lower), upper)


def taken(x: Array, indices: np.ndarray) -> Array:
    """Return the entries of a flat array at indices that lie on the host."""
    return namespace(x).take(x, moved(indices, x))


def padded(x: Array, axis: int, before: int, after: int) -> Array:
    """Return x with zeros added at the ends of one axis."""
    first, last = (
        new_zeros(x, (*x.shape[:axis], count, *x.shape[axis + 1 :])) for count in (before, after)
    )
    return namespace(x).concat([first, x, last], axis=axis)


def is_distributed(x: Array) -> bool:
    """Tell whether x is this rank's part, or its copy, of an array of several MPI ranks."""
    return isinstance(x, LocalArray)


def how_many(mask: bool | Array) -> int:
    """Return the number of true entries."""
    if type(mask) is np.ndarray:
        return int(np.count_nonzero(mask))
    return round(everywhere(mask, namespace(mask).count_nonzero(mask), "sum"))


def public(values: Array, template: Array) -> Array:
    """Return an array as the user gets it, which for one rank's part is a DistributedArray."""
    if is_distributed(template):
        return template.layout.distributed(values)
    return values


def is_from(value: Any, package: str) -> bool:
    """Tell whether a value's class, or a base of it, comes from a package, without importing it."""
    kind: type = type(value)
    return package in _packages_of(kind)


@lru_cache
def _packages_of(kind: type) -> set[str]:
    return {base.__module__.partition(".")[0] for base in kind.__mro__}


def odl_values(element: Any) -> Array:
    """Return the values of an ODL element: stacked for a power space, else flat for a product."""
    if not hasattr(element, "parts"):
        return np.asarray(element.asarray() if hasattr(element, "asarray") else element)
    parts = [odl_values(part) for part in element.parts]
    if len({part.shape for part in parts}) == 1:
        return np.stack(parts)
    return np.concatenate([part.reshape(-1) for part in parts])


def everywhere(x: Array, value: Any, how: str) -> float:
    """Return the "sum" or "max" over all ranks of a value computed from x."""
    if is_distributed(x):
        return float(x.across_ranks(float(value), how))
    return float(value)


def inner(a: Array, b: Array) -> float:
    """Return the real inner product Re <a, b>, which also serves real-linear operators."""
    if type(a) is np.ndarray:  # on a small problem, further calls would cost as much as the sum
        return float(np.vdot(a, b).real)
    xp = namespace(a)
    if not is_foreign(a):
        return everywhere(a, xp.vdot(a, b).real, "sum")
    return float(xp.real(xp.matmul(conjugated(flattened(a)), flattened(b))))


def norm(x: Array) -> float:
    """Return the Euclidean norm over all entries."""
    return math.sqrt(inner(x, x))


def total(x: Array) -> float:
    """Return the sum of all entries of a real array."""
    if type(x) is np.ndarray:
        return float(x.sum())
    return everywhere(x, _reduced(x, "sum"), "sum")


def largest(x: Array) -> float:
    """Return the largest entry of a real array, or the number itself."""
    if isinstance(x, int | float):
        return float(x)
    if type(x) is np.ndarray:
        return float(x.max()) if x.size else -math.inf
    return everywhere(x, -math.inf if 0 in x.shape else _reduced(x, "max"), "max")


def _reduced(x: Array, how: str, **options: Any) -> Array:
    if isinstance(x, np.ndarray):
        return getattr(x, how)(**options)
    return getattr(namespace(x), how)(x, **options)


def is_split(x: Array, axis: int | None = None) -> bool:
    """Tell whether other ranks hold the rest of the array, or of its lines along ``axis``."""
    if not is_distributed(x) or x.layout.axis is None:
        return False
    return axis is None or axis % x.ndim == x.layout.axis


def along(x: Array, axis: int | None, how: str) -> Array:
    """Return the "sum" or "max" of each line along ``axis``, which stays with length one."""
    local = _reduced(x, how, axis=axis, keepdims=True)
    return x.across_ranks(np.asarray(local), how) if is_split(x, axis) else local


def group_sums(labels: np.ndarray, values: Array) -> Array:
    """Return the sum of the values with each label; the labels run from 0 without a gap."""
    xp, flat = namespace(values), flattened(values)
    if xp is np:
        return np.bincount(labels, flat)
    # The array API cannot scatter, so groups of one size are gathered into the rows of a table.
    sizes = np.bincount(labels)
    entries_in_order, groups_in_order = (
        np.lexsort((labels, sizes[labels])),
        sizes.argsort(stable=True),
    )
    ordered, sums, start = taken(flat, entries_in_order), [], 0
    for size, count in np.transpose(np.unique(sizes, return_counts=True)).tolist():
        sums.append(xp.sum(reshaped(ordered[start : start + size * count], (count, size)), axis=1))
        start += size * count
    return taken(xp.concat(sums), groups_in_order.argsort())


def whole_shape(x: Array) -> tuple[int, ...]:
    """Return the shape of the array that x is, or is one rank's part of."""
    return x.layout.shape if is_split(x) else tuple(x.shape)


def median(x: Array) -> float:
    """Return the median of values that are not negative."""
    if is_foreign(x):
        ordered, size = namespace(x).sort(flattened(x)), size_of(x)
        return float(ordered[(size - 1) // 2] + ordered[size // 2]) / 2
    if not is_split(x):
        return float(namespace(x).median(x))
    low, high, half = 0.0, largest(x), entries(x) / 2
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if how_many(x <= middle) < half else (low, middle)
    return high if low else 0.0


def entries(x: Array) -> int:
    """Return the number of entries."""
    return round(everywhere(x, size_of(x), "sum"))


def sampling_stride(size: int, count: int) -> int:
    """Return a stride that takes about ``count`` entries; odd, to meet most columns."""
    return size // count | 1


def as_shape(dims: Any) -> tuple[int, ...]:
    """Return an operator's ``dims``, which may be one number or hold NumPy integers, as a tuple."""
    return tuple(map(int, dims if isinstance(dims, tuple) else np.atleast_1d(dims)))


def declared_type(operator: Any) -> np.dtype:
    """Return an operator's dtype, which may be a name, or absent for double precision."""
    return type_of(operator) if hasattr(operator, "dtype") else np.dtype(float)


def is_complex(x: Array) -> bool:
    """Tell whether an array, or an operator, has a complex type."""
    return type_of(x).kind == "c"


def epsilon(x: Array) -> float:
    """Return the rounding unit of a floating-point array."""
    return float(np.finfo(type_of(x)).eps)


def like(values: Any, template: Array, *, real: bool = False) -> Array:
    """Return a copy of ``values`` with the library, shape and type of ``template``."""
    template = real_part(template) if real else template
    if type(values) is type(template) is np.ndarray and values.shape == template.shape:
        return values.astype(template.dtype, order="C")
    blank = namespace(template).zeros_like(template)
    blank += cast(moved(values, template), type_of(blank))
    return blank


def random_like(template: Array, seed: int) -> Array:
    """Return seeded white Gaussian noise of unit variance, shaped and typed like ``template``."""
    rng = generator(template, seed)
    values: Array = rng.standard_normal(template.shape)
    if is_complex(template):
        values = (values + 1j * rng.standard_normal(template.shape)) / math.sqrt(2)
    return like(values, template)


def random_signs(template: Array, seed: int) -> Array:
    """Return seeded random signs, slightly unequal in size so that no sum cancels exactly."""
    values = generator(template, seed, stream=1).uniform(-0.1, 0.1, template.shape)
    values += np.copysign(0.95, values)
    return like(values, template)


def generator(template: Array, seed: int, stream: int = 0) -> np.random.Generator:
    """Return a source of numbers that differ between the parts of an array, but not its copies."""
    part = template.layout.ranks.rank if is_split(template) else 0
    return np.random.default_rng([seed, part, stream])


def typical(weights: float | Array) -> float:
    """Return the geometric mean of the weights that are positive and finite."""
    if isinstance(weights, float):
        return weights
    xp, counts = namespace(weights), (weights > 0) & (weights < math.inf)
    number = how_many(counts)
    return math.exp(total(xp.log(xp.where(counts, weights, 1))) / number) if number else 0.0
