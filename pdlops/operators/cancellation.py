"""Ending a long computation between two of the operator's products."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Products of each operator that are still allowed. An ordinary step with its check needs no more,
# so only set-up, searches and the certificate's solves are broken into.
_GRACE = 6


class Stopped(Exception):
    """The time ran out, or the user pressed Ctrl-C."""


class Cancellation:
    """Checked before each product of the user's operators.

    Once it is requested, it soon raises `Stopped`. After that it allows as many products again, so
    that the caller can put its state in order.
    """

    def __init__(self, operators: int = 1) -> None:
        self._grace = self._left = _GRACE * operators
        self._should_stop: Callable[[], bool] | None = None
        self.is_requested = False

    @contextmanager
    def watching(self, should_stop: Callable[[], bool] | None) -> Iterator[None]:
        """Ask that function before each product of the block; with None, never cancel."""
        before = self._should_stop, self._left, self.is_requested
        self._should_stop, self._left, self.is_requested = should_stop, self._grace, False
        try:
            yield
        finally:
            self._should_stop, self._left, self.is_requested = before

    def check(self) -> None:
        if self._should_stop is None:
            return
        self.is_requested = self.is_requested or self._should_stop()
        if not self.is_requested:
            return
        if not self._left:
            self._left = self._grace
            raise Stopped
        self._left -= 1
