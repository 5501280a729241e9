"""What the doctor has to say about one instrument."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Finding:
    """The instrument is sound if there is no `problem`."""

    place: str
    driver: str
    identity: str | None = None
    values: dict[str, Any] = field(default_factory=dict)
    """Ratings, present values and timings, with units in their names."""
    notes: list[str] = field(default_factory=list)
    problem: str | None = None
    advice: str | None = None
