"""What PyLops' own callbacks need in order to work on arrays that are not NumPy's."""

import copy
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from pylops.optimization.callback import MetricsCallback

from pdlops._arrays import Array, adopted, is_distributed, is_foreign, namespace, norm, to_host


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
