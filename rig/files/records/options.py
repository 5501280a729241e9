"""What a user can say about a file that does not explain itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Positive = Literal["charge", "discharge"]
BackwardTime = Literal["join", "drop"]


@dataclass(frozen=True)
class ReadOptions:
    """The flags of `cellrig import`."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """A heading, or a column's number from 1, by role: time, current, voltage, ..."""
    units: Mapping[str, str] = field(default_factory=dict)
    """Units by role, which overrule the headings."""
    positive: Positive | None = None
    """What a positive current does to the cell. Given this, a mode column has no say."""
    backward_time: BackwardTime | None = None
    """What to do where time starts again from an earlier value."""
    sheet: str | None = None
