"""The database of sessions: the only channel between a controller and its viewers.

`Store` reads; `traces` gives samples as arrays; `importing` and `recorder` write.
"""

from rig.store.database import NoDatabaseError
from rig.store.records import (
    Aftermath,
    Capacity,
    Command,
    Event,
    Flag,
    Sample,
    Session,
    Setup,
    Severity,
    State,
    Status,
    Step,
    StepKind,
    StepTotals,
    StoredEstimate,
)
from rig.store.store import Store

__all__ = [
    "Aftermath",
    "Capacity",
    "Command",
    "Event",
    "Flag",
    "NoDatabaseError",
    "Sample",
    "Session",
    "Setup",
    "Severity",
    "State",
    "Status",
    "Step",
    "StepKind",
    "StepTotals",
    "Store",
    "StoredEstimate",
]
