"""Arrays of PyTorch, CuPy and other libraries, with the manners of NumPy's.

The solvers are written once, for NumPy. `DeviceArray` gives any array that ``array-api-compat``
knows the methods, types and promotion rules that they use, and `Namespace` does the same for the
functions. Users never see either: arrays are wrapped on the way in and unwrapped on the way out.
JAX needs no wrapper, since it follows NumPy already.
"""

import operator
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import array_api_compat as compat
import numpy as np

_WHOLE = ("bool", "int8", "int16", "int32", "int64", "uint8")
_TYPES = (*_WHOLE, "float32", "float64", "complex64", "complex128")
_NARROWER = {"float64": "float32", "complex128": "complex64"}

# NumPy's names for the functions that the array API standard calls otherwise.
_RENAMED = {
    "absolute": "abs",
    "concatenate": "concat",
    "conjugate": "conj",
    "cumsum": "cumulative_sum",
    "power": "pow",
    "transpose": "permute_dims",
}
# Arguments after the first that NumPy takes by position, and the standard by name only.
_BY_NAME = {
    **dict.fromkeys(("all", "any", "max", "mean", "min", "prod", "sum", "flip"), ("axis",)),
    **dict.fromkeys(("argmax", "argmin", "argsort", "sort", "expand_dims"), ("axis",)),
    **dict.fromkeys(("concat", "stack", "cumulative_sum"), ("axis",)),
    **dict.fromkeys(("zeros", "ones", "empty", "zeros_like", "ones_like"), ("dtype",)),
    **dict.fromkeys(("fft", "ifft", "rfft", "irfft"), ("n", "axis", "norm")),
    **dict.fromkeys(("fftn", "ifftn", "rfftn", "irfftn"), ("s", "axes", "norm")),
    "diff": ("n", "axis"),
    "roll": ("shift", "axis"),
}
_CREATING = {"arange", "empty", "eye", "full", "linspace", "ones", "zeros"}
_OF_TWO = {"copysign", "hypot", "maximum", "minimum", "pow", "matmul"}


def is_foreign(x: Any) -> bool:
    """Tell whether x is an array that needs the wrapper."""
    if isinstance(x, np.ndarray | np.generic | int | float | complex | DeviceArray):
        return False
    return compat.is_array_api_obj(x) and not (compat.is_jax_array(x) or compat.is_dask_array(x))


def is_half(x: Any) -> bool:
    """Tell whether an array has a floating-point type of less than single precision."""
    name = str(getattr(x, "dtype", "")).rpartition(".")[2]
    return name in ("float16", "bfloat16", "complex32") or name.startswith("float8")


def wrap(x: Any) -> Any:
    """Return a foreign array as a `DeviceArray`, and anything else as it is."""
    if compat.is_jax_array(x) and is_half(x):
        return x.astype(np.float32)
    if not is_foreign(x):
        return x
    xp = _namespace(compat.array_namespace(x), compat.device(x))
    if compat.is_torch_array(x):
        x = x.detach()
    if x.dtype not in xp.numpy_types:  # half precision, or wide unsigned integers
        x = xp.library.astype(x, xp.own_type("complex64" if "complex" in str(x.dtype) else "f4"))
    return DeviceArray(x, xp)


def unwrap(x: Any) -> Any:
    """Return the library's own array for a `DeviceArray`, and anything else as it is."""
    return x.raw if type(x) is DeviceArray else x


def to_host(x: Any) -> np.ndarray:
    """Return an array of any library, on any device, as a NumPy array; it may share memory."""
    x = unwrap(wrap(x))
    if not is_foreign(x):
        return np.asarray(x)
    if compat.is_torch_array(x):
        return x.to_dense().numpy(force=True)
    if compat.is_cupy_array(x):
        return x.get()
    default = compat.array_namespace(x).__array_namespace_info__().default_device()
    return np.asarray(compat.to_device(x, default))


def _arithmetic(function: Callable[[Any, Any], Any], *, reflected: bool = False) -> Any:
    def method(self: "DeviceArray", other: Any) -> "DeviceArray":
        if type(other) is DeviceArray:
            ready = other.dtype == self.dtype and self.dtype.kind != "b"
        else:
            ready = type(other) is float and self.dtype.kind in "fc"
        if ready:
            a, b = self.raw, unwrap(other)
        elif np.isscalar(other) or hasattr(other, "__array__") or is_foreign(other):
            a, b = self.xp.promoted(self, other, logical=function in _LOGICAL)
        else:
            return NotImplemented
        return DeviceArray(function(b, a) if reflected else function(a, b), self.xp)

    return method


def _both_ways(function: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    return _arithmetic(function), _arithmetic(function, reflected=True)


def _method(name: str) -> Any:
    return lambda self, *arguments, **options: getattr(self.xp, name)(self, *arguments, **options)


_LOGICAL = (operator.and_, operator.or_, operator.xor, operator.eq, operator.ne)


class DeviceArray:
    """An array that stays on its device. Its ``dtype`` is NumPy's, and ``raw`` is the array."""

    __slots__ = ("dtype", "raw", "xp")
    # Makes NumPy's arrays and scalars leave an operation with this one to it.
    __array_ufunc__ = None

    def __init__(self, raw: Any, xp: "Namespace") -> None:
        self.raw, self.xp, self.dtype = raw, xp, xp.numpy_types[raw.dtype]

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError(f"NumPy was given {self!r}, which would have to leave its device.")

    def __repr__(self) -> str:
        return f"an array of {self.xp}, of shape {self.shape}"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.raw.shape)

    @property
    def ndim(self) -> int:
        return self.raw.ndim

    @property
    def size(self) -> int:
        return compat.size(self.raw) or 0

    @property
    def real(self) -> "DeviceArray":
        return self.xp.real(self)

    @property
    def imag(self) -> "DeviceArray":
        return self.xp.imag(self)

    @property
    def T(self) -> "DeviceArray":
        return self.xp.transpose(self, tuple(reversed(range(self.ndim))))

    def reshape(self, *shape: Any) -> "DeviceArray":
        sizes = shape[0] if len(shape) == 1 and isinstance(shape[0], tuple | list) else shape
        return DeviceArray(self.xp.library.reshape(self.raw, tuple(map(int, sizes))), self.xp)

    def ravel(self) -> "DeviceArray":
        return self.reshape(-1)

    def astype(self, dtype: Any, *, copy: bool = True) -> "DeviceArray":
        converted = self.xp.library.astype(self.raw, self.xp.own_type(dtype), copy=copy)
        return DeviceArray(converted, self.xp)

    def copy(self) -> "DeviceArray":
        return self.astype(self.dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["DeviceArray"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key: Any) -> "DeviceArray":
        parts = list(key) if isinstance(key, tuple) else [key]
        if not any(part is Ellipsis for part in parts):
            parts.append(Ellipsis)
        result, axis = self, 0
        for index, part in enumerate(parts):
            if part is Ellipsis:
                axis = self.ndim - sum(each is not None for each in parts[index + 1 :])
                continue
            # PyTorch has no negative steps, and the standard no index arrays beside slices.
            if isinstance(part, slice):
                chosen, last = range(self.shape[axis])[part], self.shape[axis] - 1
                if chosen.step < 0:
                    result = self.xp.flip(result, axis)
                    chosen = range(last - chosen.start, last - chosen.stop, -chosen.step)
                parts[index] = slice(chosen[0], chosen[-1] + 1, chosen.step) if chosen else slice(0)
            elif np.ndim(part):
                result, parts[index] = self.xp.take(result, part, axis), slice(None)
            elif part is not None:
                parts[index] = operator.index(part)
            axis += part is not None
        return DeviceArray(result.raw[tuple(parts)], self.xp)

    def __bool__(self) -> bool:
        return bool(self.reshape(()).raw)

    def __float__(self) -> float:
        return float(self.reshape(()).raw)

    def __int__(self) -> int:
        return int(self.reshape(()).raw)

    def __complex__(self) -> complex:
        return complex(self.reshape(()).raw)

    def __neg__(self) -> "DeviceArray":
        return DeviceArray(-self.raw, self.xp)

    def __invert__(self) -> "DeviceArray":
        return DeviceArray(~self.raw, self.xp)

    def __abs__(self) -> "DeviceArray":
        return DeviceArray(abs(self.raw), self.xp)

    __add__, __radd__ = _both_ways(operator.add)
    __sub__, __rsub__ = _both_ways(operator.sub)
    __mul__, __rmul__ = _both_ways(operator.mul)
    __truediv__, __rtruediv__ = _both_ways(operator.truediv)
    __pow__, __rpow__ = _both_ways(operator.pow)
    __matmul__, __rmatmul__ = _both_ways(operator.matmul)
    __and__, __rand__ = _both_ways(operator.and_)
    __or__, __ror__ = _both_ways(operator.or_)
    __lt__, __gt__ = _arithmetic(operator.lt), _arithmetic(operator.gt)
    __le__, __ge__ = _arithmetic(operator.le), _arithmetic(operator.ge)
    __eq__, __ne__ = _arithmetic(operator.eq), _arithmetic(operator.ne)

    sum, mean, cumsum = _method("sum"), _method("mean"), _method("cumsum")
    max, min, any, all = _method("max"), _method("min"), _method("any"), _method("all")
    clip, conj, dot, swapaxes = map(_method, ("clip", "conj", "matmul", "swapaxes"))


class Namespace:
    """NumPy's functions for the arrays of one library on one device."""

    finfo = staticmethod(np.finfo)

    def __init__(self, library: Any, device: Any) -> None:
        self.library, self.device = library, device
        self.numpy_types = {getattr(library, name): np.dtype(name) for name in _TYPES}
        if isinstance(library.float32, type):  # CuPy's arrays have NumPy's own dtype objects
            self.numpy_types = {dtype: dtype for dtype in self.numpy_types.values()}
        present = library.__array_namespace_info__().dtypes(device=device)
        self._own_types = {
            np.dtype(name): getattr(library, name if name in present else _NARROWER.get(name, name))
            for name in _TYPES
        }
        self.fft = self._functions(library.fft, [name for name in _BY_NAME if "fft" in name])
        standard = ["eigh", "eigvalsh", "qr", "solve", "svdvals", "vector_norm"]
        self.linalg = self._functions(library.linalg, standard)
        self.linalg.svd, self.linalg.norm = self._svd, self._norm

    def __repr__(self) -> str:
        return f"{self.library.__name__.rpartition('.')[2]} on {self.device}"

    def __reduce__(self) -> Any:
        return _namespace_of, (self.zeros(0).raw,)

    @property
    def on_host(self) -> bool:
        """Whether NumPy can read the arrays where they are."""
        return str(self.device) == "cpu" or "CPU_DEVICE" in str(self.device)

    def own_type(self, dtype: Any) -> Any:
        """Return the library's type for NumPy's; single precision where the device has no other."""
        dtype = np.dtype(dtype)
        if dtype not in self._own_types:
            dtype = np.dtype(np.int64 if dtype.kind in "iu" else np.float32)
        return self._own_types[dtype]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        standard = _RENAMED.get(name, name)
        found = getattr(self.library, standard)
        if callable(found):
            found = partial(self._call, found, standard)
        setattr(self, name, found)
        return found

    def _functions(self, module: Any, names: list[str]) -> Any:
        calls = {name: partial(self._call, getattr(module, name), name) for name in names}
        return SimpleNamespace(**calls)

    def _call(self, function: Any, name: str, first: Any, *others: Any, **options: Any) -> Any:
        if name in _BY_NAME:
            options.update(zip(_BY_NAME[name], others, strict=False))
            others = ()
        if name in _CREATING:
            options["device"] = self.device
            if name != "arange":
                options.setdefault("dtype", float)
        elif name in _OF_TWO:
            first, *rest = self.promoted(first, *others, as_arrays=True)
            others = tuple(rest)
        elif name in ("concat", "stack"):
            first = self.promoted(*first, logical=True)
        elif name in ("sum", "cumulative_sum", "max", "min", "isfinite", "isnan"):
            (first,) = self.promoted(first)
        elif "fft" in name and not name.startswith("r"):
            first, _ = self.promoted(first, 1j)
        else:
            first = self.asarray(first)
        if options.get("dtype") is not None:
            options["dtype"] = self.own_type(options["dtype"])
        result = function(unwrap(first), *map(unwrap, others), **options)
        if isinstance(result, tuple | list):
            return tuple(DeviceArray(each, self) for each in result)
        return DeviceArray(result, self)

    def promoted(self, *values: Any, logical: bool = False, as_arrays: bool = False) -> list[Any]:
        """Return the library's arrays, or Python numbers, all of the type that NumPy would use.

        Values from the host do not raise the precision. Truth values become integers, unless the
        operation is ``logical``.
        """
        items = [
            np.asarray(each).item() if np.isscalar(each) else self.asarray(each) for each in values
        ]
        kinds = [
            item.dtype.type(0).item()
            if isinstance(each, np.ndarray)
            else getattr(item, "dtype", item)
            for each, item in zip(values, items, strict=True)
        ]
        dtype = np.result_type(*kinds)
        if dtype.kind == "b" and not logical:
            dtype = np.dtype(np.int32)
        own = self.own_type(dtype)
        for index, item in enumerate(items):
            if type(item) is DeviceArray:
                items[index] = self.library.astype(item.raw, own, copy=False)
            elif type(item) is bool and dtype.kind != "b" and not as_arrays:
                items[index] = int(item)
            elif as_arrays:
                items[index] = self.library.full(
                    (), dtype.type(item).item(), dtype=own, device=self.device
                )
        return items

    def asarray(self, values: Any, dtype: Any = None) -> DeviceArray:
        """Return values from anywhere as an array on this device."""
        array = wrap(values)
        if type(array) is not DeviceArray or array.xp is not self:
            # A copy, as PyTorch takes neither read-only memory nor negative strides.
            host = np.array(to_host(array), dtype=dtype, order="C")
            own = self.own_type(host.dtype)
            host = host.astype(self.numpy_types[own], copy=False)
            return DeviceArray(self.library.asarray(host, dtype=own, device=self.device), self)
        return array if dtype is None else array.astype(dtype, copy=False)

    def astype(self, x: DeviceArray, dtype: Any, *, copy: bool = True) -> DeviceArray:
        return x.astype(dtype, copy=copy)

    def real(self, x: DeviceArray) -> DeviceArray:
        return DeviceArray(self.library.real(x.raw), self) if x.dtype.kind == "c" else x

    def imag(self, x: DeviceArray) -> DeviceArray:
        return DeviceArray(self.library.imag(x.raw), self) if x.dtype.kind == "c" else 0 * x

    def conj(self, x: DeviceArray) -> DeviceArray:
        return DeviceArray(self.library.conj(x.raw), self) if x.dtype.kind == "c" else x

    def vdot(self, a: DeviceArray, b: Any) -> DeviceArray:
        return a.ravel().conj() @ self.asarray(b).ravel()

    def where(self, condition: Any, a: Any, b: Any) -> DeviceArray:
        choices = self.promoted(a, b, logical=True, as_arrays=True)
        return DeviceArray(self.library.where(self.asarray(condition, bool).raw, *choices), self)

    def clip(self, x: DeviceArray, lower: Any = None, upper: Any = None) -> DeviceArray:
        x = x if lower is None else self.maximum(x, lower)
        return x if upper is None else self.minimum(x, upper)

    def take(self, x: DeviceArray, indices: Any, axis: int = 0) -> DeviceArray:
        chosen = self.asarray(indices)
        if chosen.dtype.kind != "i":
            raise TypeError("An array on a device takes only integers as an index; use where.")
        return DeviceArray(self.library.take(x.raw, chosen.raw, axis=axis), self)

    def swapaxes(self, x: DeviceArray, a: int, b: int) -> DeviceArray:
        order = list(range(x.ndim))
        order[a], order[b] = order[b], order[a]
        return self.transpose(x, tuple(order))

    def pad(self, x: DeviceArray, widths: list[tuple[int, int]]) -> DeviceArray:
        """Add zeros before and after each axis."""
        for axis, pair in enumerate(widths):
            if any(pair):
                ends = [
                    self.zeros((*x.shape[:axis], n, *x.shape[axis + 1 :]), x.dtype) for n in pair
                ]
                x = self.concatenate([ends[0], x, ends[1]], axis)
        return x

    def median(self, x: DeviceArray) -> DeviceArray:
        ordered = self.sort(x.ravel())
        return (ordered[(x.size - 1) // 2] + ordered[x.size // 2]) / 2

    def _norm(self, x: DeviceArray, *, axis: Any = None, keepdims: bool = False) -> DeviceArray:
        return self.sqrt((abs(x) ** 2).sum(axis=axis, keepdims=keepdims))

    def _svd(self, x: DeviceArray, full_matrices: bool = True, compute_uv: bool = True) -> Any:
        if compute_uv:
            return self._call(self.library.linalg.svd, "svd", x, full_matrices=full_matrices)
        return self._call(self.library.linalg.svdvals, "svdvals", x)


# Keyed by the device's name, since CuPy's devices cannot be hashed.
_NAMESPACES: dict[tuple[Any, str], Namespace] = {}


def _namespace(library: Any, device: Any) -> Namespace:
    if (key := (library, str(device))) not in _NAMESPACES:
        _NAMESPACES[key] = Namespace(library, device)
    return _NAMESPACES[key]


def _namespace_of(raw: Any) -> Namespace:
    return wrap(raw).xp
