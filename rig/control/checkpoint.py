"""What it takes, beside a session's last sample, to go on from that sample."""

from typing import Any, NamedTuple, Self

from rig.control.cursor import Cursor
from rig.control.observation import Observation
from rig.control.tally import Gauge
from rig.store import Sample, Step

CHECKPOINT = "checkpoint"


class Checkpoint(NamedTuple):
    """Committed together with the sample that it belongs to."""

    cursor: Cursor | None
    """None once the plan has ended."""
    step: Step
    now: Observation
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
            "gauge": Gauge(*stored["gauge"]),
        }
        return cls(**stored | rebuilt)


class Resumption(NamedTuple):
    """Where a session left off."""

    session_id: int
    checkpoint: Checkpoint
    sample: Sample
    instruments: dict[str, str]
