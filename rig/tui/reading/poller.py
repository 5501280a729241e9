"""Reading again and again, away from the thread that serves the keys."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from rig.errors import RigError

_PATIENCE_S = 2.0
_RETRY_S = 1.0
# A slow read is repeated less often, since the controller may need the same core.
_REST_PER_CPU_S = 8


class AbandonedError(Exception):
    """Raised in a long job's thread, to end it once nobody waits for it."""


class Progress:
    """How far a long job has come. The job calls it; the screen reads it, or abandons the job."""

    def __init__(self) -> None:
        self.fraction = 0.0
        self.is_abandoned = False

    def __call__(self, fraction: float) -> None:
        """Take the fraction done."""
        if self.is_abandoned:
            raise AbandonedError
        self.fraction = fraction


class Poller:
    """Calls `read` in a thread, then `show` in the app's own, until it is cancelled."""

    def __init__(self, read: Callable[[], None], show: Callable[[], None], period_s: float) -> None:
        self.trouble: str | None = None
        """Why the last read failed."""
        self.is_overdue = False
        self._read = read
        self._show = show
        self._period_s = period_s
        self._woken = asyncio.Event()

    def wake(self) -> None:
        """Read again without waiting for the period to end."""
        self._woken.set()

    async def run(self, is_wanted: Callable[[], bool] = lambda: True) -> None:
        """Poll for ever, but read nothing while nobody would see it."""
        while True:
            self._woken.clear()
            rest_s = await self._poll() if is_wanted() else self._period_s
            with suppress(TimeoutError):
                async with asyncio.timeout(rest_s):
                    await self._woken.wait()

    async def _poll(self) -> float:
        reading = asyncio.create_task(asyncio.to_thread(self._attempt))
        while not (await asyncio.wait([reading], timeout=_PATIENCE_S))[0]:
            self.is_overdue = True
            self._show()
        self.is_overdue = False
        self.trouble, rest_s = reading.result()
        self._show()
        return rest_s

    def _attempt(self) -> tuple[str | None, float]:
        started_s = time.thread_time()
        try:
            self._read()
        except Exception as error:
            return describe(error), _RETRY_S
        spent_s = time.thread_time() - started_s
        return None, max(self._period_s, min(_REST_PER_CPU_S * spent_s, 2.0))


def describe(error: Exception) -> str:
    """One line on a failure. Whatever goes wrong in a worker, the stop key must survive it."""
    known = isinstance(error, RigError | OSError | ValueError)
    return str(error) if known else f"{type(error).__name__}: {error}".partition("\n")[0]
