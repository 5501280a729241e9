"""Time as drivers and the engine see it, so that the same code runs in real and in virtual time."""

import threading
import time
from collections.abc import Callable
from typing import Protocol


class Task(Protocol):
    """A function running beside others on one clock."""

    def is_alive(self) -> bool:
        """Whether the function has yet to return."""


class Clock(Protocol):
    """A monotonic clock, and the means to run several tasks against it.

    Code on a clock waits only through `sleep`: on the virtual clock all tasks share one thread, so
    a lock held across a sleep would never be released. Give each instrument to one task instead.
    """

    def now(self) -> float:
        """Seconds from an arbitrary origin."""

    def sleep(self, duration_s: float) -> None:
        """Wait, letting other tasks run. A duration of zero or less returns at once."""

    def spawn(self, name: str, work: Callable[[], None]) -> Task:
        """Start `work` beside the caller. It must handle its own exceptions."""


class RealClock:
    """Real time, with a thread for each task."""

    def now(self) -> float:
        # Before Python 3.13, time.monotonic() ticks only every 16 ms on Windows.
        return time.perf_counter()

    def sleep(self, duration_s: float) -> None:
        if duration_s > 0:
            time.sleep(duration_s)

    def spawn(self, name: str, work: Callable[[], None]) -> Task:
        thread = threading.Thread(target=work, name=name, daemon=True)
        thread.start()
        return thread
