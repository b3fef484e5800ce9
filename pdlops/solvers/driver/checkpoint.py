"""Saving and resuming a run.

A checkpoint is a NumPy .npz archive without pickles. Its entry "header" is JSON text with the keys
"format", "version", "problem" (a digest of each part of the problem), "method" (the iteration that
was running), "choice" (how delta was found) and "state", in which {"array": name, ...} stands for
another entry. The entry "y" holds the data. Preconditioners are seeded, so they are built again
instead of being stored. `state.py` says how earlier versions differ.
"""

import hashlib
import json
import os
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from pdlops._arrays import is_distributed, size_of, to_host
from pdlops._input import checks
from pdlops._runtime.atomic import atomic_path, remove_drafts
from pdlops._runtime.warnings import warn
from pdlops.solvers.driver.fingerprint import Rounding, identify
from pdlops.solvers.driver.state import encode, excused_parts, fill, fill_from_older
from pdlops.solvers.driver.stopping_rules import Watcher
from pdlops.solvers.methods.base import Iteration
from pdlops.solvers.parameter_choice.choice import Choice
from pdlops.solvers.problem import Problem

_FORMAT, _VERSION = "pdlops checkpoint", 5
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
        if is_distributed(iteration.problem.y):
            raise ValueError(
                "A distributed run cannot be checkpointed; leave checkpoint out. To split a long "
                "run, save r.x and r.v and go on from x0= and v0=."
            )
        self.describe(iteration, stop, choice)
        self._saved_at, self._has_failed = time.monotonic(), False
        remove_drafts(self.path)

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
            "state": encode([iteration, watcher], found),
        }
        arrays: dict[str, Any] = {name: to_host(array) for name, array in found.values()}
        arrays["y"] = to_host(self._y)
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        try:
            with atomic_path(self.path) as draft, draft.open("wb") as file:
                np.savez(file, **arrays)
        except OSError as error:  # the disk is full, or another program holds the file
            if not self._has_failed:
                warn(
                    f"The checkpoint {self.path} could not be saved at step {iteration.count} "
                    f"({error}). The file is as it was, and each later save tries again."
                )
            self._has_failed = True
        else:
            self._has_failed = False
        self._saved_at = time.monotonic()

    def resume(self, iteration: Iteration, watcher: Watcher) -> Iteration:
        """Load the file, if there is one, into a run that has just been set up."""
        if not self.path.exists():
            return iteration
        header, arrays = _read(self.path, with_arrays=True)
        is_old = header["version"] < _VERSION
        excused = excused_parts(iteration, header) if is_old else set()
        if iteration.knows(header["method"]):  # which method comes first may change
            excused.add("solver")
        self._check_identity(header, arrays, iteration.problem, excused)
        try:
            if not iteration.knows(header["method"]):
                raise KeyError(header["method"])
            template, iteration = iteration.x, iteration.resumed_as(header["method"])
            if is_old:
                fill_from_older(iteration, watcher, header, arrays)
            else:
                for stored, target in zip(header["state"], (iteration, watcher), strict=True):
                    fill(stored, target, arrays, template)
        except (KeyError, TypeError, AttributeError) as error:
            raise _damaged(self.path, f"its state does not fit the method ({error!r})") from error
        return iteration

    def _check_identity(
        self, header: dict[str, Any], arrays: dict[str, Any], problem: Problem, excused: set[str]
    ) -> None:
        y, stored = to_host(self._y), dict(header["problem"])
        stored["data"] = stored.get("data", [])[:2]
        rounding = Rounding.of(problem, y)
        for part, mine in self._identity.items():
            if part in excused:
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
