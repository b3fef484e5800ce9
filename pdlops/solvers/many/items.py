"""From the stacked data and the options to one item for each problem."""

import inspect
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pdlops._arrays import copied, is_foreign, is_from, namespace, to_host
from pdlops._input import checks
from pdlops.solvers.many.results import StackedResults
from pdlops.solvers.solve import solve

_LEVELS = ("delta", "noise_std")


class Item(NamedTuple):
    """One problem."""

    place: int
    """Its index in Y."""
    y: Any
    options: dict[str, Any]
    """Those that are its own."""


class Items:
    """Reads a problem's data only when its item is asked for, since Y may be a file."""

    def __init__(self, Y: Any, options: dict[str, Any]) -> None:
        _refuse_unknown(options)
        self._Y = _stack(Y)
        self.count, self.shape = self._Y.shape[0], tuple(self._Y.shape[1:])
        self.shared: dict[str, Any] = {}
        """The options that all problems have in common."""
        self._own: dict[str, Any] = {}
        for name, value in options.items():
            if name in (*_LEVELS, "valid", "noise"):
                self._sort(name, value)
            else:
                self.shared[name] = value

    def __getitem__(self, place: int) -> Item:
        own = {name: _entry(values, place) for name, values in self._own.items()}
        return Item(place, _entry(self._Y, place), own)

    def _sort(self, name: str, value: Any) -> None:
        """Find out from its axes whether an option that describes the data is stacked as Y is."""
        if not hasattr(value, "shape") and np.ndim(value):
            value = np.asarray(value)
        shape = tuple(getattr(value, "shape", ()))
        if name in _LEVELS and shape == (self.count,):
            self._own[name] = _checked_levels(value, name)
        elif name == "delta" and shape:
            raise ValueError(
                f"delta has shape {shape}, but Y holds {self.count} problems. Pass one number, or "
                "one for each."
            )
        elif len(shape) <= len(self.shape):
            self.shared[name] = value
        elif shape[0] in (1, self.count):
            if shape[0] == 1:
                self.shared[name] = _entry(_stack(value), 0)
            else:
                self._own[name] = _stack(value)
        else:
            raise ValueError(
                f"{name} has shape {shape}, but Y holds {self.count} problems. With the axes of Y, "
                f"its first must have the length {self.count} or 1."
            )

    def sort_starts(self, x0: Any, v0: Any, shapes: Mapping[str | None, tuple[int, ...]]) -> None:
        """Add the starts, given the shape of x under the key None and of its parts by name."""
        if isinstance(x0, Mapping):
            is_stacked = bool(x0) and all(self._is_stacked(x0[k], shapes.get(k, ())) for k in x0)
        else:
            is_stacked = self._is_stacked(x0, shapes[None])
        (self._own if is_stacked else self.shared)["x0"] = x0
        if isinstance(v0, StackedResults):
            v0 = v0.v
        (self._own if self._is_stacked(v0, self.shape) else self.shared)["v0"] = v0

    def _is_stacked(self, value: Any, shape: tuple[int, ...]) -> bool:
        given = tuple(np.shape(value) if isinstance(value, list) else getattr(value, "shape", ()))
        return len(given) > 1 and (given[0], math.prod(given[1:])) == (self.count, math.prod(shape))

    def stand_in(self) -> Item:
        """Return an item with harmless data, on which what all problems share can be checked."""
        xp = namespace(self._Y)
        if xp is np:
            y = np.ones(self.shape, self._Y.dtype)
        else:
            y = xp.ones(self.shape, dtype=self._Y.dtype, device=self._Y.device)
        own: dict[str, Any] = {}
        for name in self._own.keys() & {*_LEVELS, "valid"}:
            shape = tuple(self._own[name].shape[1:])
            own[name] = np.ones(shape) if shape else 1.0
        if "noise" in self._own:
            own["noise"] = np.random.default_rng(0).standard_normal(self._own["noise"].shape[1:])
        if "delta" in own and not np.any(self._own["delta"]):
            own["delta"] = 0.0
        return Item(0, y, own)


def _refuse_unknown(options: dict[str, Any]) -> None:
    known = list(inspect.signature(solve).parameters)[3:]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"solve_each has no option {unknown[0]!r}; it takes executor and {known}.")
    if options.get("checkpoint") is not None:
        raise ValueError(
            "checkpoint holds the state of one problem, so solve_each takes none. Pass Y in parts "
            "and save each result, or call solve with a file for each problem."
        )


def _stack(Y: Any) -> Any:
    """Return something with a shape whose first index picks a problem, without reading a file."""
    if isinstance(Y, list | tuple):
        if len({tuple(np.shape(each)) for each in Y}) > 1:
            raise ValueError("The entries of Y differ in shape; all must be data of one operator.")
        if Y and namespace(Y[0]) is not np:
            Y = namespace(Y[0]).stack(list(Y))
        else:
            Y = np.ma.asarray(Y) if any(map(np.ma.isMA, Y)) else np.asarray(Y)
    elif is_from(Y, "pandas"):  # whose first index picks a column
        Y = Y.to_numpy(na_value=np.nan)
    if len(getattr(Y, "shape", ())) < 2:
        found = f"has shape {tuple(Y.shape)}" if hasattr(Y, "shape") else f"is a {type(Y).__name__}"
        raise ValueError(
            f"Y {found}, but needs an axis of problems and then the axes of one. Stack the data so "
            "that Y[k] is problem k, or call solve for a single one."
        )
    return Y


def _checked_levels(value: Any, name: str) -> np.ndarray:
    """Return a number for each problem. NaN is left for that problem alone to fail on."""
    levels = np.ma.filled(1.0 * value, np.nan) if np.ma.isMA(value) else to_host(value)
    if levels.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers; got {levels.dtype}.")
    checks.numbers(np.r_[0.0, levels[np.isfinite(levels)]], name)
    return levels.astype(float)


def _entry(values: Any, place: int) -> Any:
    if isinstance(values, Mapping):
        return {name: _entry(each, place) for name, each in values.items()}
    if isinstance(values, list):
        return values[place]
    if len(values.shape) == 1:
        return float(values[place])
    entry = values[place, ...]
    # A view of a tensor would be sent to another process with all of its storage.
    return copied(entry) if is_foreign(entry) else entry
