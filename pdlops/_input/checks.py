"""Early errors for bad numbers and arrays."""

import math
import operator
from typing import Any

import numpy as np

from pdlops._arrays import (
    Array,
    adopted,
    how_many,
    is_complex,
    is_distributed,
    is_foreign,
    is_from,
    is_half,
    is_on_host,
    is_split,
    like,
    namespace,
    odl_values,
    real_part,
    reshaped,
    size_of,
    to_host,
    type_of,
    whole_shape,
)


def unmasked(value: Any, name: str) -> Any:
    """Return ``value``, unless it has masked entries, which NumPy would read as any others."""
    rows = value if isinstance(value, list | tuple) else [value]
    for row in rows:
        if isinstance(row, np.ma.MaskedArray) and np.ma.is_masked(row):
            raise ValueError(f"{name} has masked entries; fill them, with its method filled.")
    return value


def host_array(value: Any, name: str) -> np.ndarray:
    """Return an array of any library as NumPy's; it may hold infinities, and share memory."""
    return to_host(unmasked(value, name))


def number(value: Any, name: str, *, positive: bool = False) -> float:
    """Return ``value`` as a finite float that is not negative, or is positive if asked."""
    if type(value) is float and 0 < value < math.inf:
        return value
    bound = "greater than 0" if positive else "0 or greater"
    value = to_host(value) if is_foreign(value) else unmasked(value, name)
    try:
        if isinstance(value, str) or np.ndim(value) or np.iscomplexobj(value):
            raise TypeError
        result = float(value)
    except TypeError:
        raise TypeError(f"{name} must be one real number, {bound}; got {value!r}.") from None
    if not math.isfinite(result) or result < 0 or (positive and result == 0):
        raise ValueError(f"{name} is {result:g}; pass a finite number, {bound}.")
    return result


def numbers(value: Any, name: str, *, positive: bool = False) -> float | Array:
    """Like `number`, but an array of such numbers passes too, as a copy."""
    value = to_host(value) if is_foreign(value) else unmasked(value, name)
    if type(value) is float or np.ndim(value) == 0:
        return number(value, name, positive=positive)
    if np.iscomplexobj(value):
        raise TypeError(f"{name} must be real; pass its magnitudes.")
    values = np.array(value, dtype=float)
    for extreme in (values.min(), values.max()):
        number(extreme, f"An entry of {name}", positive=positive)
    return values


def count(value: Any, name: str, *, minimum: int = 0) -> int:
    """Return ``value`` as an int of at least ``minimum``; whole floats such as 1e4 pass."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number; got {value!r}.") from None
    if result < minimum:
        raise ValueError(f"{name} is {result}; pass {minimum} or more.")
    return result


def sizes(value: Any, name: str) -> tuple[int, ...]:
    """Return one size or several as a tuple of positive ints."""
    listed = value if np.ndim(value) else [value]
    return tuple(count(size, f"A size in {name}", minimum=1) for size in listed)


def as_array(value: Any, name: str) -> Array:
    """Return a finite numeric array, as NumPy's unless it is JAX's or lies on another device."""
    if is_from(value, "odl"):
        value = odl_values(value)
    if is_from(value, "pylops_mpi"):
        raise TypeError(
            f"{name} is distributed, but Op is not. Use an operator of pylops-mpi, or pass "
            f"{name}.asarray()."
        )
    unmasked(value, name)
    if is_foreign(value) and is_on_host(value):
        value = to_host(value)
    return finite(adopted(value), name)


def finite(value: Any, name: str) -> Array:
    """Return an array in its own library, if it holds finite numbers."""
    keeps_type = is_distributed(value) or namespace(value) is not np
    array = value if keeps_type else np.asarray(value)
    if is_from(value, "pandas") and array.dtype == object:  # columns of unlike or nullable types
        array = np.array(value.to_numpy(na_value=np.nan).tolist())
    if type_of(array).kind not in "biufc":
        raise TypeError(f"{name} must hold numbers; got {type(value).__name__} of {array.dtype}.")
    if type_of(array).kind in "fc" and (bad := how_many(~namespace(array).isfinite(array))):
        raise ValueError(
            f"{name} holds {bad} NaN or infinite value(s); replace them or leave them out."
        )
    return array


def squarable(size: float, template: Array, name: str) -> None:
    """Refuse entries of a size whose squares leave the type, so that every norm would be wrong."""
    limits = np.finfo(type_of(template))
    least, most = 1e4 * math.sqrt(limits.tiny), 1e-4 * math.sqrt(limits.max)
    if size and not least <= size <= most:
        wider = ", or pass Op and y in double precision" if limits.bits < 64 else ""
        raise ValueError(
            f"{name} has entries of size {size:.1e}, but norms in {limits.dtype} hold only from "
            f"{least:.0e} to {most:.0e}. Change the units of y and delta, or of Op{wider}."
        )


def full_precision(template: Array) -> None:
    """Refuse tensors whose products PyTorch would now round to half precision."""
    if not is_from(template, "torch") or type_of(template) != np.float32:
        return
    row = template.new_ones((1, 1))
    if is_half(row @ row):
        raise TypeError(
            "torch.autocast is on, and its half precision is too coarse for the solvers. Call "
            f'them inside `with torch.autocast("{template.device.type}", enabled=False):`.'
        )


def undivided(template: Array, owner: str) -> None:
    """Refuse one rank's part of an array to code that would take it for the whole."""
    if is_split(template):
        raise TypeError(
            f"{owner} cannot work on an array that is split over MPI ranks. Use the functionals "
            "and geometries of pdlops, and inside them pdlops.Gradient or pylops-mpi's operators."
        )


def on_host(template: Array, owner: str) -> None:
    """Refuse anything but a whole array that NumPy can read in place."""
    undivided(template, owner)
    if not is_on_host(template):
        raise TypeError(f"{owner} works on NumPy arrays only; pass y as one.")


def shaped(array: Array, shape: tuple[int, ...], name: str, owner: str) -> Array:
    """Reshape a flat or shaped array; another layout of the same size is likely a transpose."""
    if array.shape == shape:
        return array
    given, wanted = ([size for size in each if size != 1] for each in (array.shape, shape))
    if size_of(array) != math.prod(shape) or (min(len(given), len(wanted)) > 1 and given != wanted):
        raise ValueError(
            f"{name} has shape {tuple(array.shape)} ({size_of(array)} values) but {owner} has "
            f"shape {tuple(shape)} ({math.prod(shape)} values). Pass it in that shape or flat, or "
            "check the operator."
        )
    return reshaped(array, shape)


def start(value: Any, template: Array, name: str, owner: str) -> Array:
    """Return a checked copy of a starting point, shaped and typed like ``template``."""
    if is_distributed(template) and not is_distributed(value):
        value = template.layout.own(value, name, owner)
    array = shaped(as_array(value, name), template.shape, name, owner)
    if is_complex(array) and not is_complex(template):
        if how_many(namespace(array).imag(array) != 0):
            raise ValueError(
                f"{name} is complex but {owner} is real. Pass {name}.real, or make y complex."
            )
        array = real_part(array)
    return like(array, template)


def parameter(value: float | Array, template: Array, name: str) -> float | Array:
    """Spread an array of per-entry parameters over ``template``; a number stays as it is."""
    if isinstance(value, float):
        return value
    shape = whole_shape(template)
    if value.size == math.prod(shape):
        value = shaped(value, shape, name, "what it acts on")
    try:
        whole = np.broadcast_to(value, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {value.shape} but acts on an array of shape {shape}. "
            "Pass one number, one per entry, or an array that broadcasts to that shape."
        ) from None
    return like(template.layout.cut(whole) if is_split(template) else whole, template, real=True)
