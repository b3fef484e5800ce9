"""Keeping threads from calling one operator at once, since it may work in a buffer of its own."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import pylops

from pdlops._arrays import Array, copied
from pdlops.operators.linear_map import Product

_lock: ContextVar[AbstractContextManager[Any] | None] = ContextVar("lock", default=None)


@contextmanager
def taking_turns(lock: AbstractContextManager[Any]) -> Iterator[None]:
    """Make the operators that are tied to a problem in this block hold the lock in each product."""
    token = _lock.set(lock)
    try:
        yield
    finally:
        _lock.reset(token)


def in_turn(product: Product, operator: Any) -> Product:
    """Return the product under the lock of `taking_turns`, if there is one and it needs it."""
    lock = _lock.get()
    if lock is None or type(operator) is pylops.MatrixMult:
        return product

    def locked(x: Array) -> Array:
        with lock:
            return copied(product(x))

    return locked
