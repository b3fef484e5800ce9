"""Ending a long computation between two of the operator's products."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Products of each operator that still pass. An ordinary step with its check needs no more, so only
# set-up, searches and the certificate's solves are broken into.
_GRACE = 6


class Stopped(Exception):
    """The time ran out, or the user pressed Ctrl-C."""


class Gate:
    """Passed before each product of the user's operators. Told to close, it soon raises `Stopped`.

    After that it lets as many products pass again, so that the caller can put its state in order.
    """

    def __init__(self, operators: int = 1) -> None:
        self._grace = self._left = _GRACE * operators
        self._should_close: Callable[[], bool] | None = None
        self.is_closing = False

    @contextmanager
    def watching(self, should_close: Callable[[], bool] | None) -> Iterator[None]:
        """Ask that function before each product of the block; with None, stay open."""
        before = self._should_close, self._left, self.is_closing
        self._should_close, self._left, self.is_closing = should_close, self._grace, False
        try:
            yield
        finally:
            self._should_close, self._left, self.is_closing = before

    def passing(self) -> None:
        if self._should_close is None:
            return
        self.is_closing = self.is_closing or self._should_close()
        if not self.is_closing:
            return
        if not self._left:
            self._left = self._grace
            raise Stopped
        self._left -= 1
