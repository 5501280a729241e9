"""A window on test time, and how it zooms and pans."""

from dataclasses import dataclass
from math import inf
from typing import Self

Extent = tuple[float, float]
"""A record's first and last time. An imported one need not start at 0."""

_NARROWEST_S = 2.0


@dataclass(frozen=True)
class Span:
    """By default the whole record, however it grows."""

    width_s: float = inf
    end_s: float = inf

    @property
    def follows(self) -> bool:
        """Whether it moves along with the newest sample."""
        return self.end_s == inf

    def within(self, extent: Extent) -> Extent:
        """Its start and end in that record."""
        first_s, last_s = extent[0], max(extent[1], extent[0] + _NARROWEST_S)
        end_s = min(max(self.end_s, first_s + self.width_s), last_s)
        return max(first_s, end_s - self.width_s), end_s

    @classmethod
    def between(cls, start_s: float, end_s: float, extent: Extent) -> Self:
        """That stretch. Touching the record's end it follows; holding it all, it grows."""
        width_s = max(end_s - start_s, _NARROWEST_S)
        if width_s >= extent[1] - extent[0]:
            return cls()
        return cls(width_s, inf if end_s >= extent[1] else end_s)

    def zoomed(self, factor: float, about: float, extent: Extent) -> Self:
        """`factor` times as wide, keeping still the point that lies `about` of the way across."""
        start_s, end_s = self.within(extent)
        width_s = max((end_s - start_s) * factor, _NARROWEST_S)
        end_s += (1 - about) * (width_s - (end_s - start_s))
        return self.between(end_s - width_s, end_s, extent)

    def panned(self, widths: float, extent: Extent) -> Self:
        """Moved later by that many of its widths, but no further than the record reaches."""
        start_s, end_s = self.within(extent)
        if not self.follows or self.width_s < extent[1] - extent[0]:
            end_s += max(widths * (end_s - start_s), extent[0] - start_s)
            return type(self)(self.width_s, inf if end_s >= extent[1] else end_s)
        return self


# A week of cycles in one plot is a blur.
LIVE_SPAN = Span(12 * 3600.0)
