"""The state of a run as JSON and arrays. Each object lists its own in the dictionary ``saved``.

Older format versions differ as follows. Up to version 4, restarted PDHG and the surrogate may hold
their state in another preconditioner's coordinates, so they restart from their iterates. Versions 1
and 2 hold no y, but its SHA-256 at the end of the digest of the data. Version 1 has no "choice",
and another state for the methods of `solve`. Of that only the iterates and residuals are taken,
since its certificate cannot be relied on.
"""

import copy
from typing import Any

import numpy as np

from pdlops._arrays import Array, moved, size_of, type_of
from pdlops.functionals import interface as ask
from pdlops.solvers.driver.stopping_rules import Watcher
from pdlops.solvers.methods.base import Iteration
from pdlops.solvers.methods.certified import CertifiedIteration

_STEPS = "step size or geometry"


def encode(value: Any, found: dict[int, tuple[str, Any]]) -> Any:
    """Return the value as JSON, and put its arrays in ``found``, each once."""
    if hasattr(value, "saved"):
        return {
            "object": {
                key: encode(getattr(value, name), found) for key, name in value.saved.items()
            }
        }
    if isinstance(value, list | tuple):
        return [encode(item, found) for item in value]
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, np.generic):
        return value.item()
    name, _ = found.setdefault(id(value), (f"array{len(found)}", value))
    layout = [type_of(value).str, list(value.shape)]
    return {"array": name, "layout": layout, "host": isinstance(value, np.ndarray)}


def decode(stored: Any, current: Any, arrays: dict[str, Any], template: Array) -> Any:
    """Return the stored value. An object is a filled copy of ``current``, which holds more."""
    if isinstance(stored, list):
        slots = current if isinstance(current, list) and len(current) == len(stored) else None
        items = [
            decode(item, slots and slots[i], arrays, template) for i, item in enumerate(stored)
        ]
        return type(current)(*items) if hasattr(current, "_fields") else items
    if not isinstance(stored, dict):
        return stored
    if "object" in stored:
        return fill(stored, copy.copy(current), arrays, template)
    array = arrays[stored["array"]]
    if [array.dtype.str, list(array.shape)] != stored["layout"]:
        raise TypeError(f"{stored['array']} has the wrong type or shape")
    return array if stored.get("host") else moved(array, template)


def fill(stored: Any, target: Any, arrays: dict[str, Any], template: Array) -> Any:
    for key, name in target.saved.items():
        value, current = stored["object"][key], getattr(target, name)
        if current is None and isinstance(value, dict) and "object" in value:
            current = target.blank(key)
        setattr(target, name, decode(value, current, arrays, template))
    return target


def excused_parts(iteration: Iteration, header: dict[str, Any]) -> set[str]:
    """Return the parts of the digest that the same call no longer reproduces."""
    is_certified = isinstance(iteration, CertifiedIteration)
    if header["version"] == 1:
        return _changed_since_version_1(iteration, header) | ({_STEPS} if is_certified else set())
    # The Krylov method named its own metric, where now each names the one that the user allows.
    names_metric = header["problem"].get(_STEPS) == ["regularizers"]
    return {_STEPS} if names_metric and iteration.settings() == ["auto"] else set()


def fill_from_older(
    iteration: Iteration, watcher: Watcher, header: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Fill a method that has just been set up, and its stopping rule."""
    own, rule = header["state"]
    state, template = own["object"], iteration.x
    if not isinstance(iteration, CertifiedIteration):
        fill(own, iteration, arrays, template)
        fill(rule, watcher, arrays, template)
        if header["version"] == 1 and iteration.problem.valid is not None:
            iteration.move_to(iteration.x)  # its residual was not masked
    elif header["version"] == 1 or header["method"] != iteration.name:
        # A surrogate makes its x and duals only when they are read.
        x, duals = state["x"] or state["origin"], state["duals"]
        x, duals, residuals = decode([x, duals, state["residuals"]], None, arrays, template)
        iteration.adopt(x, duals or iteration.duals, residuals)
    else:
        if header["version"] == 2:
            _add_since_version_2(state)
        _fill_in_part(own, iteration, arrays, template)
        if header["version"] == 2 or iteration.depends_on_probes:
            iteration.distrust_state()


def _fill_in_part(stored: Any, target: Any, arrays: dict[str, Any], template: Array) -> None:
    """Do as `fill`, for a surrogate whose splitting may have been of another kind."""
    if (splitting := stored["object"].get("splitting")) is not None:
        absent = target.splitting.saved.keys() - splitting["object"].keys()
        splitting["object"].update(dict.fromkeys(absent))
    fill(stored, target, arrays, template)


def _add_since_version_2(state: dict[str, Any]) -> None:
    """Add what the state has gained, as it is at the start of a run."""
    state["certifier"]["object"]["not_before"] = 0.0
    if "watchdog" in state:
        state["watchdog"]["object"].update(search=None, misses=[])


def _changed_since_version_1(iteration: Iteration, header: dict[str, Any]) -> set[str]:
    """Samples of weight zero were not masked, and the radius for counts was half their number."""
    problem, stored = iteration.problem, header["problem"]
    fidelity, radius = problem.data.functional, (stored.get("delta or fidelity") or [None])[0]
    if ask.chose_radius(fidelity) and radius == size_of(problem.y) / 2:
        return {"delta or fidelity"}
    same_layout = stored.get("data", [])[:2] == [type_of(problem.y).name, list(problem.y.shape)]
    if problem.valid is None or not same_layout or radius != ask.radius_of(fidelity):
        return set()
    return set(stored) - {"solver", "stopping rule"}
