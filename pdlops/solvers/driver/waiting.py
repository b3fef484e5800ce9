"""Ctrl-C, the time that a run may take, and the bar that shows how far it has come."""

import math
import signal
import threading
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pdlops._arrays.ranks import Ranks
from pdlops._input import checks
from pdlops._runtime.progress import progress_bar, watched_stream
from pdlops.operators.cancellation import Cancellation

_SECONDS_BEFORE_BAR = 2.0
_SECONDS_PER_REDRAW = 0.1
_shared_flag: ContextVar[threading.Event | None] = ContextVar("shared_flag", default=None)
# A log gets a line after this long, or after a tenth of the time so far if that is longer.
_SECONDS_PER_LINE = 10.0


class Clock:
    """Seconds since it was made, against the limit ``max_time``."""

    def __init__(self, max_time: float | None = None) -> None:
        unlimited = max_time is None or max_time == math.inf
        self.limit = math.inf if unlimited else checks.number(max_time, "max_time", positive=True)
        self.restart()

    def restart(self, elapsed: float = 0.0) -> None:
        """Count on from ``elapsed`` seconds."""
        self._start = time.monotonic() - elapsed

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def left(self) -> float:
        return self.limit - self.elapsed

    @property
    def expired(self) -> bool:
        return self.left <= 0


class Bar:
    """A bar for terminals and notebooks: at once for ``show=True``, after a wait for None.

    Where nobody is watching, ``show=True`` prints a line now and then in its place.
    """

    def __init__(self, label: str, show: bool | None, clock: Clock) -> None:
        self._label, self._clock = label, clock
        self._next = _SECONDS_BEFORE_BAR if show is None else 0.0 if show else math.inf
        self._bar: Any = None
        self._prints = bool(show) and watched_stream() is None
        if self._prints:
            self._next = _SECONDS_PER_LINE

    @property
    def due(self) -> bool:
        """Whether `update` would draw now."""
        return self._clock.elapsed >= self._next

    def update(self, fraction: float, text: str) -> None:
        if not self.due:
            return
        if self._prints:
            elapsed = self._clock.elapsed
            print(f"{self._label}, after {duration(elapsed)}: {text}", flush=True)
            self._next = elapsed + max(_SECONDS_PER_LINE, elapsed / 10)
            return
        if self._bar is None:
            self._bar = progress_bar(None, self._label)
            self._bar.total = 100
            self._bar.bar_format = "{desc}: {percentage:3.0f}%|{bar}|{postfix}"
        self._next = math.inf if self._bar.disable else self._clock.elapsed + _SECONDS_PER_REDRAW
        self._bar.n = 100 * min(max(fraction, 0.0), 1.0)
        self._bar.set_postfix_str(text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Forecast:
    """Estimates the time left from how steps and errors have gone in the run's second half."""

    def __init__(self) -> None:
        self._seen: list[tuple[float, int, float]] = []

    def note(self, seconds: float, step: int, error: float) -> None:
        """Record the state; notes closer together than a hundredth of the run are dropped."""
        if self._seen:
            if seconds <= 1.01 * self._seen[-1][0]:
                return
            error = min(self._seen[-1][2], error)
        self._seen.append((seconds, step, math.inf if math.isnan(error) else error))

    def seconds_left(self, limit: int, tol: float) -> float:
        """Return the time until step ``limit``, or until the error is ``tol`` if that is sooner."""
        now, step, error = self._seen[-1]
        half = bisect_right(self._seen, now / 2, key=lambda note: note[0])
        then, old_step, old_error = self._seen[max(half - 1, 0)]
        turns = (limit - step) / (step - old_step) if step > old_step else math.inf
        if 0 < tol < error < old_error < math.inf:
            turns = min(turns, math.log(error / tol) / math.log(old_error / error))
        return turns * (now - then) if now > then else math.inf


def duration(seconds: float) -> str:
    """Return a time in the unit that suits it."""
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{math.ceil(seconds)} s"


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that the state stays whole; a second one raises."""
    pressed = _shared_flag.get() or threading.Event()
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return

    def note(*_: object) -> None:
        if pressed.is_set():
            raise KeyboardInterrupt
        pressed.set()

    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def shared_interrupt(pressed: threading.Event) -> Iterator[None]:
    """Defer Ctrl-C to this flag in all runs of the block, so that any thread can stop them."""
    token = _shared_flag.set(pressed)
    try:
        with deferred_interrupt():
            yield
    finally:
        _shared_flag.reset(token)


class Alarm:
    """Tells all ranks alike whether the time is up or Ctrl-C has been pressed."""

    def __init__(self, clock: Clock, ranks: Ranks) -> None:
        self._clock, self._ranks = clock, ranks
        self._pressed = threading.Event()
        self.interrupted = False
        """Whether a rank has seen Ctrl-C. It stays set until the run has acted on it."""

    @contextmanager
    def guarding(
        self, cancellation: Cancellation, report: Callable[[], None] = lambda: None
    ) -> Iterator[threading.Event]:
        """Defer Ctrl-C, and before each product ``report`` and cancel if the alarm `rings`."""

        def should_stop() -> bool:
            report()
            return self.rings()

        with deferred_interrupt() as self._pressed, cancellation.watching(should_stop):
            yield self._pressed

    def rings(self) -> bool:
        pressed = self.interrupted or self._pressed.is_set()
        late, self.interrupted = self._ranks.any(self._clock.expired, pressed)
        return late or self.interrupted
