"""PyLops' callbacks around ``setup``, ``step`` and ``run``.

PyLops puts its wrappers on each solver object. They refer back to it, so its arrays would outlive
it until the garbage collector runs. These do the same on the class.
"""

import copy
from collections.abc import Callable, Sequence
from functools import wraps
from types import SimpleNamespace
from typing import Any

import numpy as np
from pylops.optimization.callback import MetricsCallback

from pdlops._arrays import Array, adopted, is_distributed, is_foreign, namespace, norm, to_host

WRAPPED = ("setup", "step", "run", "result")


def checked_callbacks(callbacks: Any) -> Sequence[Any] | None:
    """Return one callback or several as a list."""
    if callbacks is not None and not isinstance(callbacks, list | tuple):
        callbacks = [callbacks]
    for callback in callbacks or ():
        if not hasattr(callback, "on_step_end"):
            raise TypeError(
                f"callbacks holds {callback!r}; derive it from "
                "pylops.optimization.callback.Callbacks, or assign a function to .callback."
            )
    return callbacks


def wrap_methods(solver_class: type) -> None:
    """Wrap those methods of a solver class that it has not inherited wrapped."""
    for name in WRAPPED:
        method = getattr(solver_class, name)
        if name in vars(solver_class) or not hasattr(method, "calls_back"):
            setattr(solver_class, name, _wrapped(method, name))


def _wrapped(method: Callable[..., Any], name: str) -> Callable[..., Any]:
    @wraps(method)
    def wrapper(self: Any, *arguments: Any, **options: Any) -> Any:
        if getattr(type(self), name) is not wrapper:  # reached through super()
            return method(self, *arguments, **options)
        callbacks = () if name == "result" else self.callbacks or ()
        x = options.get("x0") if name == "setup" else (*arguments, options.get("x"))[0]
        try:
            for callback in callbacks:
                getattr(callback, f"on_{name}_begin")(self, x)
            returned = method(self, *arguments, **options)
            for callback in reversed(callbacks):
                getattr(callback, f"on_{name}_end")(self, x if name == "setup" else returned)
        except BaseException:
            # Other MPI ranks must not be left waiting for this one.
            self._ranks.settle_failure()
            raise
        return returned

    wrapper.calls_back = True  # type: ignore[attr-defined]
    return wrapper


class _Module:
    """An array module with another ``linalg.norm``, which ``CostToDataCallback`` calls on y."""

    def __init__(self, module: Any, length: Any) -> None:
        self._module, self.linalg = module, SimpleNamespace(**vars(module.linalg))
        self.linalg.norm = length

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


def fitted(callbacks: Sequence[Any] | None, y: Array) -> tuple[Sequence[Any] | None, Any]:
    """Return the callbacks to run for data like ``y``, and the solver's ``ncp``."""
    xp = namespace(y)
    if is_distributed(y):
        if any(isinstance(each, MetricsCallback) for each in callbacks or ()):
            raise TypeError(
                "MetricsCallback cannot work on arrays that are split over MPI ranks. Write a "
                "callback that uses (x - truth).norm() on every rank."
            )
        return callbacks, _Module(xp, lambda array: np.asarray(array.norm()).item())
    if not is_foreign(y):
        return callbacks, xp
    ncp = _Module(xp, lambda array: norm(adopted(array)))
    return callbacks and [_on_host(each) for each in callbacks], ncp


def _on_host(callback: Any) -> Any:
    if type(callback) is not MetricsCallback or "on_step_end" in vars(callback):
        return callback
    twin = copy.copy(callback)  # which fills the lists of the original
    twin.xtrue = to_host(callback.xtrue)
    twin.on_step_end = lambda solver, x: MetricsCallback.on_step_end(twin, solver, to_host(x))
    return twin
