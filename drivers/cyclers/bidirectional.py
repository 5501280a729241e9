"""What bidirectional power supplies share. They come in many sizes, known only once connected."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from drivers.settings import CyclerSettings, LinkSettings


class BidirectionalSettings(LinkSettings, CyclerSettings):
    watchdog_s: Annotated[int, Field(ge=2, le=3600)] = 10
    """The instrument switches off by itself after hearing nothing for this long."""


@dataclass(frozen=True)
class Size:
    """A model's nominal ratings."""

    voltage_v: float
    current_a: float
    power_w: float

    def over_current_a(self, limit_a: float) -> float:
        """A trip level that regulation at `limit_a` does not reach."""
        return min(1.1 * limit_a + 0.002 * self.current_a, self.current_a * 1.02)
