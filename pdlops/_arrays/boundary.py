"""Calls between pdlops and other people's code, which gets its own library's arrays."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import numpy as np

from pdlops._arrays import Array, moved
from pdlops._arrays.device import DeviceArray, is_foreign, unwrap, wrap

Function = Callable[..., Any]


def outward(function: Function) -> Function:
    """Let pdlops call a function that expects tensors, not their wrappers."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        first = next((each for each in arguments if type(each) is DeviceArray), None)
        if first is None:
            return function(*arguments, **options)
        result = function(*map(unwrap, arguments), **options)
        if not (is_foreign(result) or isinstance(result, np.ndarray)):
            return result
        return moved(result, first) if result.ndim else float(wrap(result))

    call.translates = True  # type: ignore[attr-defined]
    return call


def inward(method: Function) -> Function:
    """Let users call a method of pdlops on tensors."""

    @wraps(method)
    def call(self: Any, *arguments: Any, **options: Any) -> Any:
        if arguments and type(arguments[0]) is not np.ndarray and is_foreign(arguments[0]):
            return unwrap(method(self, *map(wrap, arguments), **options))
        return method(self, *arguments, **options)

    call.translates = True  # type: ignore[attr-defined]
    return call


def is_ours(kind: type) -> bool:
    """Tell whether a class is part of pdlops."""
    return kind.__module__.startswith("pdlops.")


def translate_methods(kind: type, base: type, *names: str) -> None:
    """Make the methods that a subclass of ``base`` overrides work with arrays of any library."""
    for name in names:
        method = inspect.getattr_static(kind, name)
        overrides = inspect.isfunction(method) and method is not vars(base)[name]
        if overrides and not hasattr(method, "translates"):
            setattr(kind, name, (inward if is_ours(kind) else outward)(method))


@contextmanager
def explained(culprit: str, argument: Array, remedy: str) -> Iterator[None]:
    """Say whose code raised, and on what; the original error stays attached."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        kind = TypeError if isinstance(error, TypeError | NotImplementedError) else ValueError
        raise kind(
            f"{culprit} fails on an array of {argument.size} values, of shape {argument.shape} and "
            f"type {argument.dtype} ({type(error).__name__}: {error}). {remedy}"
        ) from error
