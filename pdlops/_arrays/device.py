"""Arrays of any library: their types and devices, and what the array API has no method for.

NumPy's arrays stay on plain NumPy, and use its methods, which are quicker than its functions. Types
always go by NumPy's names, so that ``np.finfo`` and ``np.result_type`` serve every library.
"""

import math
from functools import cache
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

Array: TypeAlias = Any
"""An array of NumPy, JAX, PyTorch, CuPy or another library that array-api-compat knows."""

_NARROWER = {"float64": "float32", "complex128": "complex64", "int64": "int32"}
_NAMESPACES: dict[type, Any] = {}
# Keyed by the name of the place, since CuPy's devices cannot be hashed.
_TYPES_AT: dict[str, dict[str, Any]] = {}


def namespace(x: Array) -> Any:
    """Return the module with the standard's functions for x: NumPy, unless x is another's array."""
    if isinstance(x, np.ndarray):
        return np
    if type(x) not in _NAMESPACES:
        is_numpy = compat.is_numpy_array(x) or compat.is_dask_array(x)
        has_own = compat.is_array_api_obj(x) and not is_numpy
        _NAMESPACES[type(x)] = compat.array_namespace(x) if has_own else np
    return _NAMESPACES[type(x)]


def is_foreign(x: Any) -> bool:
    """Tell whether x is an array that PyLops may not take: neither NumPy's nor JAX's."""
    return namespace(x) is not np and not compat.is_jax_array(x)


def place_of(x: Array) -> str:
    """Return the names of the library and the device."""
    return f"{namespace(x).__name__.rpartition('.')[2]} on {compat.device(x)}"


def is_on_host(x: Array) -> bool:
    """Tell whether x is NumPy's, or a foreign array that NumPy can read where it is."""
    if not is_foreign(x):
        return namespace(x) is np
    device = str(compat.device(x))
    return device == "cpu" or "CPU_DEVICE" in device


def is_on_cpu(x: Any) -> bool:
    """Tell whether x is an array of another library, JAX included, that NumPy can view."""
    if compat.is_jax_array(x):
        return getattr(compat.device(x), "platform", None) == "cpu"
    return is_foreign(x) and is_on_host(x)


def type_of(x: Array) -> np.dtype:
    """Return the type of the entries, as NumPy's."""
    dtype = x.dtype
    return dtype if isinstance(dtype, np.dtype) else _as_numpy(dtype)


@cache
def _as_numpy(dtype: Any) -> np.dtype:
    if dtype is None or isinstance(dtype, str | type):  # as an operator may declare it
        return np.dtype(dtype)
    return np.dtype(str(dtype).rpartition(".")[2])


def is_half(x: Any) -> bool:
    """Tell whether an array has a floating-point type of less than single precision."""
    name = str(getattr(x, "dtype", "")).rpartition(".")[2]
    return name in ("float16", "bfloat16", "complex32") or name.startswith("float8")


def _own_type(template: Array, dtype: Any) -> tuple[np.dtype, Any]:
    """Return the nearest type that the device of ``template`` has, as NumPy's and as its own."""
    if (place := place_of(template)) not in _TYPES_AT:
        info = namespace(template).__array_namespace_info__()
        _TYPES_AT[place] = info.dtypes(device=compat.device(template))
    present, name = _TYPES_AT[place], np.dtype(dtype).name
    if name not in present:
        name = _NARROWER.get(name, "float32")
    return np.dtype(name), present[name]


def adopted(x: Any) -> Any:
    """Return another library's array ready to compute with: untracked, and not half precision."""
    xp = namespace(x)
    if xp is np:
        return x
    if compat.is_torch_array(x):
        x = x.detach()
        if x.dtype in (xp.uint16, xp.uint32, xp.uint64):  # which have almost no operations
            return xp.astype(x, xp.float32)
    if is_half(x):
        return xp.astype(x, xp.complex64 if "complex" in str(x.dtype) else xp.float32)
    return x


def to_host(x: Any) -> np.ndarray:
    """Return an array of any library, on any device, as a NumPy array; it may share memory."""
    if type(x) is np.ndarray:
        return x
    x = adopted(x)
    if not is_foreign(x):
        return np.asarray(x)
    if compat.is_torch_array(x):
        return x.to_dense().numpy(force=True)
    if compat.is_cupy_array(x):
        return x.get()
    default = namespace(x).__array_namespace_info__().default_device()
    return np.asarray(compat.to_device(x, default))


def moved(values: Any, template: Array) -> Array:
    """Return values in the library and on the device of ``template``, copying only if need be."""
    if type(values) is type(template) is np.ndarray:
        return values
    xp, values = namespace(template), adopted(values)
    is_alike = xp is namespace(values) and hasattr(values, "dtype")
    if not is_foreign(template):
        return values if is_alike else xp.asarray(to_host(values))
    device = compat.device(template)
    if is_alike and compat.device(values) == device:
        return values
    host = to_host(values)
    nearest, own = _own_type(template, host.dtype)
    # A copy, as PyTorch takes neither read-only memory nor negative strides.
    return xp.asarray(np.array(host, nearest, order="C"), dtype=own, device=device)


def shared(values: Any, library: Array) -> Array:
    """Return a NumPy array as one like ``library``, which `is_on_cpu`, in the same memory.

    Without a ``library``, or for what is not an array, it returns the values as they are.
    """
    if library is None or not isinstance(values, np.ndarray):
        return values
    # PyTorch takes neither read-only memory nor negative strides.
    values = np.require(values, requirements=("C", "W"))
    return namespace(library).asarray(values, device=compat.device(library))


def new_zeros(template: Array, shape: int | tuple[int, ...], dtype: Any = None) -> Array:
    """Return zeros where ``template`` lies, of its type unless another is given."""
    xp = namespace(template)
    if dtype is None:
        dtype = type_of(template)
    if not is_foreign(template):
        return xp.zeros(shape, dtype)
    return xp.zeros(shape, dtype=_own_type(template, dtype)[1], device=compat.device(template))


def cast(x: Array, dtype: Any) -> Array:
    """Return x in another type, copying only if need be."""
    if isinstance(x, np.ndarray) or not is_foreign(x):
        return x.astype(dtype, copy=False)
    return x if type_of(x) == dtype else namespace(x).astype(x, _own_type(x, dtype)[1], copy=False)


def copied(x: Array) -> Array:
    """Return a copy."""
    if isinstance(x, np.ndarray) or not is_foreign(x):
        return x.copy()
    return namespace(x).astype(x, x.dtype, copy=True)


def flattened(x: Array) -> Array:
    """Return the entries in one row; it may be a view."""
    return x.reshape(-1) if isinstance(x, np.ndarray) else namespace(x).reshape(x, (-1,))


def reshaped(x: Array, shape: tuple[int, ...]) -> Array:
    """Return the entries in another shape; it may be a view."""
    return x.reshape(shape) if isinstance(x, np.ndarray) else namespace(x).reshape(x, shape)


def size_of(x: Array) -> int:
    """Return the number of entries that this process holds."""
    return math.prod(x.shape)


def real_part(x: Array) -> Array:
    """Return the real part; it may be a view."""
    return x.real if isinstance(x, np.ndarray) else namespace(x).real(x)
