"""The values of an HDF5 or NetCDF-4 variable, by the attribute conventions of NetCDF and CF.

Stored values are first read as unsigned if ``_Unsigned`` says so, then tested against the fill
values and the valid range, and last multiplied by ``scale_factor`` and added to ``add_offset``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

# What NetCDF leaves in unwritten cells. Bytes have too few values to spare one.
_DEFAULT_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


@dataclass(frozen=True)
class Packing:
    """How a variable's stored numbers become physical values."""

    stored_type: np.dtype
    meant_type: np.dtype
    """The same bits, with the sign that ``_Unsigned`` gives them."""
    fills: list[Any]
    low: Any
    high: Any
    """The ends of the valid range, or None. Like the fills, they are stored values."""
    gain: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, variable: Any, notes: list[str]) -> "Packing":
        """Read the attributes of an h5py dataset."""
        stored = variable.dtype
        meant = _meant_type(stored, text(variable.attrs.get("_Unsigned")).lower())

        def as_stored(name: str) -> list[Any]:
            values = _numbers(variable, name)
            if values.dtype.kind == stored.kind != meant.kind:
                # A negative attribute of an unsigned variable is written with the same bits.
                fits = values.astype(stored) == values
                return [*values[fits].astype(stored).view(meant), *values[~fits]]
            with np.errstate(over="ignore"):  # rounded as the writer rounded them
                return list(values.astype(stored) if stored.kind == "f" else values)

        fills = as_stored("_fillvalue")
        if not fills and _is_netcdf(variable):
            default = _DEFAULT_FILL.get(stored.str[1:])
            fills = [] if default is None else list(np.array([default], stored).view(meant))
        fills += as_stored("missing_value") + as_stored("data_ignore_value")

        gain, offset = _gain(variable, notes), _numbers(variable, "add_offset").astype(float)
        offset = offset if offset.size else np.zeros(1)
        is_packed = stored.kind != "f" and ((gain != 1).any() or offset.any())
        limits: dict[str, list[Any]] = {}
        for name in ("valid_range", "valid_min", "valid_max"):
            key, limits[name] = _spelling(variable, name), []
            if key is None:
                continue
            # Floats beside packed integers could mean either packed or unpacked values.
            if np.asarray(variable.attrs[key]).dtype.kind in ("iu" if is_packed else "iuf"):
                limits[name] = as_stored(name)
            else:
                notes.append(f"Ignored the {key} of {variable.name}, which is not of its type.")
        if len(limits["valid_range"]) == 2:
            low, high = limits["valid_range"]
        else:
            low, high = (next(iter(limits[name]), None) for name in ("valid_min", "valid_max"))
        return cls(stored, meant, fills, low, high, gain, offset)

    @property
    def only_scales(self) -> bool:
        """Whether decoding would do no more than multiply."""
        tells_missing = bool(self.fills) or self.low is not None or self.high is not None
        return not (tells_missing or self.offset.any() or self.meant_type != self.stored_type)

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """Return physical values, with NaN for the missing ones. Bands are the last axis."""
        stored = np.asarray(stored, self.stored_type).view(self.meant_type)
        missing = np.zeros(stored.shape, bool)
        for fill in self.fills:
            missing |= stored == fill
        if self.low is not None:
            missing |= stored < self.low
        if self.high is not None:
            missing |= stored > self.high
        with np.errstate(invalid="ignore"):  # signalling NaNs
            values = np.array(stored, float, order="C")
        values[missing] = np.nan
        if (self.gain != 1).any() or self.offset.any():
            values *= self.gain
            values += self.offset
        return values


def _meant_type(stored: np.dtype, unsigned: str) -> np.dtype:
    if stored.kind not in "iu" or unsigned not in ("true", "false"):
        return stored
    kind = "u" if unsigned == "true" else "i"
    return np.dtype(stored.str.replace(stored.kind, kind))


def _is_netcdf(variable: Any) -> bool:
    return "_NCProperties" in variable.file.attrs or "_Netcdf4Coordinates" in variable.attrs


def _spelling(variable: Any, name: str) -> str | None:
    """How the file spells an attribute: NEON's are capitalised, and ENVI's have spaces."""
    return next((key for key in variable.attrs if key.lower().replace(" ", "_") == name), None)


def _numbers(variable: Any, name: str) -> np.ndarray:
    """The values of an attribute; none if it is absent."""
    key = _spelling(variable, name)
    values = np.empty(0) if key is None else np.ravel(variable.attrs[key])
    if values.dtype.kind in "iuf":
        return values
    try:
        return values.astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            f"the {key} of {variable.name} is '{text(values)}', not a number; mend or delete it"
        ) from None


def _gain(variable: Any, notes: list[str]) -> np.ndarray:
    for name in ("scale_factor", "reflectance_scale_factor"):
        factor, key = _numbers(variable, name).astype(float), _spelling(variable, name)
        if factor.all() and (factor != 1).any():
            # CF's scale_factor multiplies. NEON's Scale_Factor and ENVI's, such as 10000, divide.
            if key != "scale_factor" and factor[0] > 1:
                notes.append(f"Divided the cube by its {key}, {factor[0]:g}.")
                return 1 / factor
            notes.append(f"Multiplied the cube by its {key}, {factor[0]:g}.")
            return factor
    return np.ones(1)


def text(value: Any) -> str:
    """An attribute or a dataset that holds one string; empty for anything else."""
    items = np.ravel(value[()] if hasattr(value, "attrs") else value)
    first = items[0] if items.size else None
    if isinstance(first, bytes):
        return first.decode(errors="replace")
    return first if isinstance(first, str) else ""
