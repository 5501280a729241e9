"""What it takes to go on from a session's latest measurement."""

from typing import Any, NamedTuple, Self

from rig.control.cursor import Cursor
from rig.control.observation import Observation
from rig.control.tally import Counters, Gauge
from rig.store import Step

CHECKPOINT = "checkpoint"


class Checkpoint(NamedTuple):
    """Committed together with the samples up to it."""

    cursor: Cursor | None
    """None once the plan has ended."""
    step: Step
    samples: int
    time_s: float
    now: Observation
    counters: Counters
    gauge: Gauge
    filled_ah: float
    emptied_ah: float
    resistance_ohm: float
    chamber_target_c: float | None
    unix_s: float

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """Undo JSON's turning of tuples into lists."""
        rebuilt: dict[str, Any] = {
            "cursor": stored["cursor"] and Cursor.from_json(stored["cursor"]),
            "step": Step(*stored["step"]),
            "now": Observation(*stored["now"]),
            "counters": Counters(*stored["counters"]),
            "gauge": Gauge(*stored["gauge"]),
        }
        return cls(**stored | rebuilt)


class Resumption(NamedTuple):
    """Where a session left off."""

    session_id: int
    checkpoint: Checkpoint
    instruments: dict[str, str]
    may_be_on: bool
    """Nothing has confirmed its output off, so one that is found on is its own."""
    is_vouched_for: bool
    """The user has said that the same cell is in the holder, whatever its voltage."""
