"""Keeping the PC from sleeping: asleep, neither the controller nor the guardian could act."""

from collections.abc import Iterator
from contextlib import contextmanager

from wakepy import keep


@contextmanager
def staying_awake() -> Iterator[bool]:
    """Hold off automatic sleep, and say whether this system let us."""
    with keep.running(on_fail="pass") as mode:
        yield bool(mode.active)
