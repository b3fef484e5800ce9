"""The state of a run as JSON and arrays. Each object lists its own in the dictionary ``saved``."""

import copy
from typing import Any

import numpy as np

from pdlops._arrays import Array, moved, type_of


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
