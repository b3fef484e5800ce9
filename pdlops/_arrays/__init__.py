"""Array operations that work in the array's own library, and across MPI ranks.

Every reduction in the solvers goes through this module. An array that holds one rank's part of a
larger one is a `LocalArray`, through whose ``across_ranks`` local results become global.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from pylops.utils.backend import get_array_module

from pdlops._arrays.device import DeviceArray, is_foreign, unwrap, wrap
from pdlops._arrays.device import is_half as is_half
from pdlops._arrays.device import to_host as to_host
from pdlops._arrays.ranks import LocalArray

Array: TypeAlias = Any
"""A NumPy or JAX array, or inside pdlops a `pdlops._arrays.device.DeviceArray` for any other."""


def namespace(x: Array) -> Any:
    """Return the NumPy-like module that ``x`` belongs to."""
    if isinstance(x, np.ndarray | np.generic):
        return np
    return x.xp if type(x) is DeviceArray else get_array_module(x)


def flattened(x: Array) -> Array:
    """Return the entries in one row; it may be a view."""
    return x.reshape(-1) if isinstance(x, np.ndarray) else namespace(x).reshape(x, (-1,))


def reshaped(x: Array, shape: tuple[int, ...]) -> Array:
    """Return the entries in another shape; it may be a view."""
    return x.reshape(shape) if isinstance(x, np.ndarray) else namespace(x).reshape(x, shape)


def copied(x: Array) -> Array:
    """Return a copy."""
    return x.copy()


def size_of(x: Array) -> int:
    """Return the number of entries that this process holds."""
    return math.prod(x.shape)


def type_of(x: Array) -> np.dtype:
    """Return NumPy's name for the type of the entries."""
    return np.dtype(x.dtype)


def cast(x: Array, dtype: Any) -> Array:
    """Return x in the type that NumPy calls ``dtype``, copying only if need be."""
    return x.astype(dtype, copy=False)


def real_part(x: Array) -> Array:
    """Return the real part; it may be a view."""
    return x.real


def conjugated(x: Array) -> Array:
    """Return the complex conjugate, which for a real array is the array itself."""
    return namespace(x).conj(x) if is_complex(x) else x


def quotient(a: Array, b: float | Array) -> Array:
    """Return a / b, and zero where b is zero."""
    if isinstance(b, float):
        return a / b if b else 0 * a
    return a / namespace(b).where(b == 0, math.inf, b)


def new_zeros(template: Array, shape: int | tuple[int, ...], dtype: Any = None) -> Array:
    """Return zeros where ``template`` lies, of its type unless NumPy's ``dtype`` is given."""
    return namespace(template).zeros(shape, type_of(template) if dtype is None else dtype)


def padded(x: Array, axis: int, before: int, after: int) -> Array:
    """Return x with zeros added at the ends of one axis."""
    first, last = (
        new_zeros(x, (*x.shape[:axis], count, *x.shape[axis + 1 :])) for count in (before, after)
    )
    return namespace(x).concat([first, x, last], axis=axis)


def is_distributed(x: Array) -> bool:
    """Tell whether x is this rank's part, or its copy, of an array of several MPI ranks."""
    return isinstance(x, LocalArray)


def how_many(mask: Array) -> int:
    """Return the number of true entries."""
    return round(everywhere(mask, namespace(mask).count_nonzero(mask), "sum"))


def moved(values: Array, template: Array) -> Array:
    """Return values in the library and on the device of ``template``, copying only if need be."""
    if is_foreign(template):
        return unwrap(moved(values, wrap(template)))
    xp, values = namespace(template), wrap(values)
    if xp is namespace(values) and hasattr(values, "dtype"):
        return values
    return xp.asarray(values if type(template) is DeviceArray else to_host(values))


def public(values: Array, template: Array) -> Array:
    """Return an array as the user gets it: a tensor, or for one rank's part a DistributedArray."""
    if is_distributed(template):
        return template.layout.distributed(values)
    return unwrap(values)


def is_from(value: Any, package: str) -> bool:
    """Tell whether a value's class, or a base of it, comes from a package, without importing it."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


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
    return everywhere(a, namespace(a).vdot(a, b).real, "sum")


def norm(x: Array) -> float:
    """Return the Euclidean norm over all entries."""
    return math.sqrt(inner(x, x))


def total(x: Array) -> float:
    """Return the sum of all entries of a real array."""
    return everywhere(x, x.sum(), "sum")


def largest(x: Array) -> float:
    """Return the largest entry of a real array, or the number itself."""
    if isinstance(x, int | float):
        return float(x)
    return everywhere(x, x.max() if x.size else -math.inf, "max")


def is_split(x: Array, axis: int | None = None) -> bool:
    """Tell whether other ranks hold the rest of the array, or of its lines along ``axis``."""
    if not is_distributed(x) or x.layout.axis is None:
        return False
    return axis is None or axis % x.ndim == x.layout.axis


def along(x: Array, axis: int | None, how: str) -> Array:
    """Return the "sum" or "max" of each line along ``axis``, which stays with length one."""
    local = getattr(x, how)(axis=axis, keepdims=True)
    return x.across_ranks(np.asarray(local), how) if is_split(x, axis) else local


def group_sums(labels: np.ndarray, values: Array) -> Array:
    """Return the sum of the values with each label; the labels run from 0 without a gap."""
    xp, flat = namespace(values), values.reshape(-1)
    if xp is np:
        return np.bincount(labels, flat)
    # The array API cannot scatter, so groups of one size are gathered into the rows of a table.
    sizes = np.bincount(labels)
    entries_in_order, groups_in_order = (
        np.lexsort((labels, sizes[labels])),
        sizes.argsort(stable=True),
    )
    ordered, sums, start = flat[entries_in_order], [], 0
    for size, count in zip(*np.unique(sizes, return_counts=True), strict=True):
        sums.append(ordered[start : start + size * count].reshape(count, size).sum(axis=1))
        start += size * count
    return xp.concatenate(sums)[groups_in_order.argsort()]


def whole_shape(x: Array) -> tuple[int, ...]:
    """Return the shape of the array that x is, or is one rank's part of."""
    return x.layout.shape if is_split(x) else x.shape


def median(x: Array) -> float:
    """Return the median of values that are not negative."""
    if not is_split(x):
        return float(namespace(x).median(x))
    low, high, half = 0.0, largest(x), entries(x) / 2
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if total(x <= middle) < half else (low, middle)
    return high if low else 0.0


def entries(x: Array) -> int:
    """Return the number of entries."""
    return round(everywhere(x, x.size, "sum"))


def as_shape(dims: Any) -> tuple[int, ...]:
    """Return an operator's ``dims``, which may be one number or hold NumPy integers, as a tuple."""
    return tuple(int(size) for size in np.atleast_1d(dims))


def declared_type(operator: Any) -> np.dtype:
    """Return an operator's dtype, which may be a name, or absent for double precision."""
    dtype = getattr(operator, "dtype", None)
    return np.dtype(str(dtype).removeprefix("torch.") if is_from(dtype, "torch") else dtype)


def is_complex(x: Array) -> bool:
    """Tell whether an array, or an operator, has a complex type."""
    return np.dtype(x.dtype).kind == "c"


def epsilon(x: Array) -> float:
    """Return the rounding unit of a floating-point array."""
    return float(np.finfo(x.dtype).eps)


def like(values: Any, template: Array, *, real: bool = False) -> Array:
    """Return a copy of ``values`` with the library, shape and type of ``template``."""
    blank = namespace(template).zeros_like(template.real if real else template)
    blank += namespace(template).asarray(moved(values, template), dtype=blank.dtype)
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
    return like(values + np.copysign(0.95, values), template)


def generator(template: Array, seed: int, stream: int = 0) -> np.random.Generator:
    """Return a source of numbers that differ between the parts of an array, but not its copies."""
    part = template.layout.ranks.rank if is_split(template) else 0
    return np.random.default_rng([seed, part, stream])
