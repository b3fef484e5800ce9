"""Calls between pdlops and other people's code."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import numpy as np

from pdlops._arrays import Array, adopted, is_foreign, moved, size_of, type_of

Function = Callable[..., Any]


def outward(function: Function) -> Function:
    """Let pdlops call a user's function on tensors: it may track gradients, or answer in NumPy."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        result = function(*arguments, **options)
        first = next(filter(is_foreign, arguments), None)
        if first is None or not (is_foreign(result) or isinstance(result, np.ndarray)):
            return result
        return moved(result, first) if result.ndim else float(adopted(result))

    call.translates = True  # type: ignore[attr-defined]
    return call


def is_ours(code: Any) -> bool:
    """Tell whether a class or function is part of pdlops."""
    return str(code.__module__).startswith("pdlops.")


def translate_methods(kind: type, *names: str) -> None:
    """Make `outward` those methods of a class that the user has written."""
    for name in names:
        method = inspect.getattr_static(kind, name)
        is_users = inspect.isfunction(method) and not is_ours(method)
        if is_users and not hasattr(method, "translates"):
            setattr(kind, name, outward(method))


@contextmanager
def explained(culprit: str, argument: Array, remedy: str | Callable[[], str]) -> Iterator[None]:
    """Say whose code raised, and on what; the original error stays attached."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        kind = TypeError if isinstance(error, TypeError | NotImplementedError) else ValueError
        raise kind(
            f"{culprit} fails on an array of {size_of(argument)} values, of shape "
            f"{tuple(argument.shape)} and type {type_of(argument)} "
            f"({type(error).__name__}: {error}). {remedy() if callable(remedy) else remedy}"
        ) from error
