"""Saving and resuming a run.

A checkpoint is a NumPy .npz archive without pickles. Its entry "header" is JSON text with the keys
"format", "version", "problem" (a digest of each part of the problem), "method" (the iteration that
was running), "choice" (how delta was found) and "state", in which {"array": name, ...} stands for
another entry. The entry "y" holds the data. Preconditioners are seeded, so they are built again
instead of being stored.

Versions 1 and 2 have no "y", but its SHA-256 at the end of the digest of the data. Version 1 has no
"choice", and another state for the methods of `solve`. Of that only the iterates and residuals are
taken, since its certificate cannot be relied on.
"""

import copy
import hashlib
import json
import os
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from pdlops._arrays import Array, moved, size_of, to_host, type_of
from pdlops._input import checks
from pdlops._runtime.atomic import atomic_path
from pdlops.functionals import interface as ask
from pdlops.solvers.driver.fingerprint import Rounding, identify
from pdlops.solvers.driver.stopping_rules import Watcher
from pdlops.solvers.iterations.base import Iteration
from pdlops.solvers.iterations.certified import CertifiedIteration
from pdlops.solvers.noise.choice import Choice
from pdlops.solvers.problem import Problem

_FORMAT, _VERSION = "pdlops checkpoint", 3
_CERTIFIED_IN_VERSION_1 = ("restarted_pdhg", "l1_active_set", "l1_shrinkage")
_UNREADABLE = (ValueError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
_REMEDY = "The file is unchanged; delete it or choose another path to start afresh."


def stored_choice(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """Check the path, and return the "delta" and the `Choice.summary` of a file that is there."""
    path = Path(path)
    if path.is_dir() or not os.access(path.parent, os.W_OK | os.X_OK):
        raise ValueError(f"checkpoint is {path}; pass a file in a writable folder.")
    if not path.exists():
        return None
    header = _read(path, with_arrays=False)[0]
    radius, *_ = header["problem"].get("delta or fidelity") or [None]
    return {"delta": radius, "method": None, "noise_std": None, **header.get("choice", {})}


def stored_blocks(path: str | os.PathLike[str]) -> int | None:
    """Return how many dual variables the file has, if there is a file."""
    if not Path(path).is_file():
        return None
    return len(_read(Path(path), with_arrays=False)[0]["problem"].get("regularizer", ()))


class Checkpoint:
    """The file of one run, and when it is next due."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        every: float,
        iteration: Iteration,
        stop: Any,
        choice: Choice,
    ) -> None:
        self.path, self.every = Path(path), checks.number(every, "checkpoint_every")
        if hasattr(iteration.problem.y, "across_ranks"):
            raise ValueError(
                "A distributed run cannot be checkpointed; leave checkpoint out. To split a long "
                "run, save r.x and r.v and go on from x0= and v0=."
            )
        self.describe(iteration, stop, choice)
        self._saved_at = time.monotonic()

    def describe(self, iteration: Iteration, stop: Any, choice: Choice) -> None:
        """Note which problem is being solved, and how its delta was chosen."""
        self._identity, self._y = identify(iteration, stop), iteration.problem.y
        self._choice = choice.summary()

    def due(self) -> bool:
        return time.monotonic() - self._saved_at >= self.every

    def save(self, iteration: Iteration, watcher: Watcher) -> None:
        found: dict[int, tuple[str, Any]] = {}
        header = {
            "format": _FORMAT,
            "version": _VERSION,
            "problem": self._identity,
            "method": iteration.name,
            "choice": self._choice,
            "state": _encode([iteration, watcher], found),
        }
        arrays: dict[str, Any] = {name: to_host(array) for name, array in found.values()}
        arrays["y"] = to_host(self._y)
        with atomic_path(self.path) as draft, draft.open("wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        self._saved_at = time.monotonic()

    def resume(self, iteration: Iteration, watcher: Watcher) -> Iteration:
        """Load the file, if there is one, into a run that has just been set up."""
        if not self.path.exists():
            return iteration
        header, arrays = _read(self.path, with_arrays=True)
        old = header["version"] == 1 and header["method"] in _CERTIFIED_IN_VERSION_1
        migrates = old and isinstance(iteration, CertifiedIteration)
        waived = _changed_since_version_1(iteration, header) if header["version"] == 1 else set()
        excused = {"solver", "step size or geometry"} if migrates else set()
        if iteration.knows(header["method"]):  # which method comes first may change
            excused.add("solver")
        if header["problem"].get("step size or geometry") == ["regularizers"]:
            header["problem"]["step size or geometry"] = ["auto"]  # version 2 named the model
        self._check_identity(header, arrays, iteration.problem, waived | excused)
        template = iteration.x
        try:
            if migrates and isinstance(iteration, CertifiedIteration):
                state = header["state"][0]["object"]
                if iteration.knows(header["method"]):
                    iteration = iteration.resumed_as(header["method"])
                iteration.adopt(
                    *(
                        _decode(state[key], None, arrays, template)
                        for key in ("x", "duals", "residuals")
                    )
                )
                return iteration
            if not iteration.knows(header["method"]):
                raise KeyError(header["method"])
            iteration = iteration.resumed_as(header["method"])
            if header["version"] == 2 and isinstance(iteration, CertifiedIteration):
                _from_version_2(header["state"][0]["object"])
            for stored, target in zip(header["state"], (iteration, watcher), strict=True):
                _fill(stored, target, arrays, template)
            if header["version"] == 2 and isinstance(iteration, CertifiedIteration):
                iteration.distrust_state()
            if waived and iteration.problem.valid is not None:
                iteration.move_to(iteration.x)
        except (KeyError, TypeError, AttributeError) as error:
            raise _damaged(self.path, f"its state does not fit the method ({error!r})") from error
        return iteration

    def _check_identity(
        self, header: dict[str, Any], arrays: dict[str, Any], problem: Problem, waived: set[str]
    ) -> None:
        y, stored = to_host(self._y), dict(header["problem"])
        stored["data"] = stored.get("data", [])[:2]
        rounding = Rounding.of(problem, y)
        for part, mine in self._identity.items():
            if part in waived:
                continue
            theirs = stored.get(part)
            if part == "delta or fidelity" and theirs and not rounding.agree(mine[0], theirs[0]):
                raise self._foreign(f"its {part} has the radius {theirs[0]}, not {mine[0]}")
            if not rounding.agree(mine, theirs):
                raise self._foreign(f"its {part} differs")
            if part == "data" and header["version"] >= 3:
                self._check_samples(y, arrays.get("y"), rounding)
            elif part == "data":
                self._check_hash(y, header, problem)

    def _check_samples(self, y: np.ndarray, stored: np.ndarray | None, rounding: Rounding) -> None:
        if stored is None or stored.shape != y.shape or stored.dtype.name != y.dtype.name:
            raise _damaged(self.path, "its entry 'y' is missing or has the wrong type or shape")
        differing = rounding.differing_samples(y, stored)
        if differing.size:
            first = differing[0]
            raise self._foreign(
                f"its data differs in {differing.size} of {y.size} samples; y.flat[{first}] was "
                f"{stored.flat[first]!s} and is {y.flat[first]!s}"
            )

    def _check_hash(self, y: np.ndarray, header: dict[str, Any], problem: Problem) -> None:
        if header["problem"]["data"][2:] == [hashlib.sha256(y.tobytes()).hexdigest()]:
            return
        start = f"np.load({str(self.path)!r})[{header['state'][0]['object']['x']['array']!r}]"
        if problem.hidden(problem.domain) is not None:
            start += f"[:{size_of(problem.shown(problem.domain))}]"
        raise self._foreign(
            f"its data differs. Rounding may be the cause: a file of version {header['version']} "
            "holds only a hash of y, which changes with the last digit, as when y is computed "
            "again on another machine. To go on from the stored x, pass another path as "
            f"checkpoint, and x0={start}"
        )

    def _foreign(self, cause: str) -> ValueError:
        return ValueError(f"The checkpoint {self.path} is of another problem: {cause}. {_REMEDY}")


def _from_version_2(state: dict[str, Any]) -> None:
    """Add what the state of a method of `solve` has gained since, as it is at the start."""
    state["certifier"]["object"]["not_before"] = 0.0
    if "watchdog" in state:
        state["watchdog"]["object"].update(search=None, misses=[])
        state["audition"] = {"object": {"turn": 0, "since": 0, "favourite": 0}}


def _changed_since_version_1(iteration: Iteration, header: dict[str, Any]) -> set[str]:
    """Return the parts of the digest that the same call no longer reproduces.

    Samples of weight zero were not yet masked, and `KLBall` had half their number as its radius.
    """
    problem, stored = iteration.problem, header["problem"]
    fidelity, radius = problem.data.functional, (stored.get("delta or fidelity") or [None])[0]
    if ask.chose_radius(fidelity) and radius == size_of(problem.y) / 2:
        return {"delta or fidelity"}
    same_layout = stored.get("data", [])[:2] == [type_of(problem.y).name, list(problem.y.shape)]
    if problem.valid is None or not same_layout or radius != ask.radius_of(fidelity):
        return set()
    return set(stored) - {"solver", "stopping rule"}


def _read(path: Path, *, with_arrays: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        with path.open("rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is cut short or is no .npz archive")
            file.seek(0)
            archive = np.load(file, allow_pickle=False)
            header = json.loads(archive["header"].tobytes())
            arrays = dict(archive) if with_arrays else {}
        if header["format"] != _FORMAT or not isinstance(header["version"], int):
            raise ValueError("it was not written by pdlops")
        known = 1 <= header["version"] <= _VERSION
        if known:
            header["problem"], _, _ = dict(header["problem"]), header["method"], header["state"]
    except KeyError as error:
        raise _damaged(path, f"it has no entry {error}") from error
    except _UNREADABLE as error:
        raise _damaged(path, str(error)) from error
    if not known:
        raise ValueError(
            f"The checkpoint {path} has format version {header['version']}, and this pdlops "
            f"reads versions up to {_VERSION}. Upgrade pdlops; the file is unchanged."
        )
    return header, arrays


def _damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"The checkpoint {path} is damaged or foreign: {cause}. {_REMEDY}")


def _encode(value: Any, found: dict[int, tuple[str, Any]]) -> Any:
    """Return the value as JSON, and put its arrays in ``found``, each once."""
    if hasattr(value, "saved"):
        return {
            "object": {
                key: _encode(getattr(value, name), found) for key, name in value.saved.items()
            }
        }
    if isinstance(value, list | tuple):
        return [_encode(item, found) for item in value]
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, np.generic):
        return value.item()
    name, _ = found.setdefault(id(value), (f"array{len(found)}", value))
    layout = [type_of(value).str, list(value.shape)]
    return {"array": name, "layout": layout, "host": isinstance(value, np.ndarray)}


def _decode(stored: Any, current: Any, arrays: dict[str, Any], template: Array) -> Any:
    """Return the stored value. An object is a filled copy of ``current``, which holds more."""
    if isinstance(stored, list):
        slots = current if isinstance(current, list) and len(current) == len(stored) else None
        items = [
            _decode(item, slots and slots[i], arrays, template) for i, item in enumerate(stored)
        ]
        return type(current)(*items) if hasattr(current, "_fields") else items
    if not isinstance(stored, dict):
        return stored
    if "object" in stored:
        return _fill(stored, copy.copy(current), arrays, template)
    array = arrays[stored["array"]]
    if [array.dtype.str, list(array.shape)] != stored["layout"]:
        raise TypeError(f"{stored['array']} has the wrong type or shape")
    return array if stored.get("host") else moved(array, template)


def _fill(stored: Any, target: Any, arrays: dict[str, Any], template: Array) -> Any:
    for key, name in target.saved.items():
        value, current = stored["object"][key], getattr(target, name)
        if current is None and isinstance(value, dict) and "object" in value:
            current = target.blank(key)
        setattr(target, name, _decode(value, current, arrays, template))
    return target
