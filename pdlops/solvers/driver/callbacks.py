"""PyLops' callbacks around ``setup``, ``step`` and ``run``.

PyLops puts its wrappers on each solver object. They refer back to it, so its arrays would outlive
it until the garbage collector runs. These do the same on the class.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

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
