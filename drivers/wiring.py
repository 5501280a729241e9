"""What a driver is given to reach its instrument."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self, TextIO

from drivers.clock import Clock
from drivers.transports import Transport

Links = Mapping[str, Callable[[], Transport]]
"""Transports to use in place of the bench's addresses, by the instrument's place."""


@dataclass(frozen=True)
class Wiring:
    """A driver passes this on to its link."""

    place: str
    """Where the instrument is on the bench: "chamber", "channel 1 cycler"."""
    clock: Clock
    links: Links | None = None
    wire_log: TextIO | None = None

    def part(self, name: str) -> Self:
        """The wiring of one part of an instrument that has several links."""
        return replace(self, place=f"{self.place} {name}")


def place_of(channel: str, role: str) -> str:
    """The place of a channel's cycler or thermometer."""
    return f"channel {channel} {role}"
