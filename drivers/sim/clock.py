"""Virtual time: tasks take turns in the order of their wake-up times, so a run is repeatable."""

import heapq
import itertools
import time
from collections.abc import Callable

from greenlet import getcurrent, greenlet

from drivers.clock import Task

# After a stall of the PC a paced run carries on at its speed, and does not race to catch up.
_MAX_CATCH_UP_S = 0.5


class _VirtualTask:
    def __init__(self) -> None:
        self.finished = False

    def is_alive(self) -> bool:
        return not self.finished


class VirtualClock:
    """A clock that jumps to the next wake-up.

    `speed` paces it against real time, from the virtual time `paced_from_s` on. None does not.
    """

    def __init__(self, speed: float | None = None, paced_from_s: float = 0.0) -> None:
        self._now_s = 0.0
        self._speed = speed
        self._paced_from_s = paced_from_s
        self._due_real_s = time.perf_counter()
        self._sleepers: list[tuple[float, int, greenlet]] = []
        self._arrival = itertools.count()

    def now(self) -> float:
        return self._now_s

    def sleep(self, duration_s: float) -> None:
        if duration_s <= 0:
            return
        wake_s = self._now_s + duration_s
        if self._sleepers and self._sleepers[0][0] <= wake_s:
            me = (wake_s, next(self._arrival), getcurrent())
            wake_s, _, successor = heapq.heapreplace(self._sleepers, me)
            self._advance_to(wake_s)
            successor.switch()
        else:
            self._advance_to(wake_s)

    def spawn(self, name: str, work: Callable[[], None]) -> Task:
        task = _VirtualTask()

        def run(*_handed_over: object) -> None:
            try:
                work()
            finally:
                task.finished = True
            # A finished greenlet hands over to its parent, so make that whoever is due next.
            wake_s, _, successor = heapq.heappop(self._sleepers)
            self._advance_to(wake_s)
            getcurrent().parent = successor

        root = getcurrent()
        while root.parent is not None:
            root = root.parent
        heapq.heappush(self._sleepers, (self._now_s, next(self._arrival), greenlet(run, root)))
        return task

    def _advance_to(self, wake_s: float) -> None:
        if self._speed is not None and wake_s <= self._paced_from_s:
            self._due_real_s = time.perf_counter()
        elif self._speed is not None:
            real_s = time.perf_counter()
            self._due_real_s = max(
                self._due_real_s + (wake_s - self._now_s) / self._speed, real_s - _MAX_CATCH_UP_S
            )
            if self._due_real_s - real_s > 0.001:
                time.sleep(self._due_real_s - real_s)
        self._now_s = wake_s
