"""Ctrl-C and the clock, acting where the state is whole."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pdlops._arrays.ranks import Ranks
from pdlops.operators.gate import Gate
from pdlops.solvers.driver.waiting import Clock


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that the state stays whole; a second one raises."""
    pressed = threading.Event()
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


class Alarm:
    """Tells all ranks alike whether the time is up or Ctrl-C has been pressed."""

    def __init__(self, clock: Clock, ranks: Ranks) -> None:
        self._clock, self._ranks = clock, ranks
        self._pressed = threading.Event()
        self.interrupted = False
        """Whether a rank has seen Ctrl-C. It stays set until the run has acted on it."""

    @contextmanager
    def guarding(self, gate: Gate) -> Iterator[threading.Event]:
        """Defer Ctrl-C, and close the gate once the alarm `rings`."""
        with deferred_interrupt() as self._pressed, gate.watching(self.rings):
            yield self._pressed

    def rings(self) -> bool:
        pressed = self.interrupted or self._pressed.is_set()
        late, self.interrupted = self._ranks.any(self._clock.expired, pressed)
        return late or self.interrupted
