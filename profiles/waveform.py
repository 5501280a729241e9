"""Values that are held from one time to the next, and the queries that playing them needs."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import accumulate, pairwise
from operator import mul

# Times closer than this are one time. It is above the rounding error of a year of test time.
TIME_TOLERANCE_S = 1e-7


class Mode(StrEnum):
    """What a step holds constant."""

    REST = "rest"
    CURRENT = "current"
    C_RATE = "c-rate"
    POWER = "power"
    RESISTANCE = "resistance"
    VOLTAGE = "voltage"


@dataclass(frozen=True)
class Table:
    """A user's table in SI units. A row's value is held from its time to the next row's."""

    kind: str
    """`current_a`, `power_w` or `speed_m_s`."""
    time_s: tuple[float, ...] = field(repr=False)
    values: tuple[float, ...] = field(repr=False)


class Shape:
    """`values[k]` from `edges_s[k]` to `edges_s[k + 1]`, with equal neighbours merged.

    The edges must ascend from 0. Profiles that differ only in their peak share one shape.
    """

    def __init__(self, edges_s: Sequence[float], values: Sequence[float]) -> None:
        changes = [k for k, value in enumerate(values) if k == 0 or value != values[k - 1]]
        self.edges_s = (*(float(edges_s[k]) for k in changes), float(edges_s[-1]))
        self.values = tuple(float(values[k]) for k in changes)
        self.highest = max(0.0, max(self.values))
        self.lowest = min(0.0, min(self.values))
        spans_s = [end_s - start_s for start_s, end_s in pairwise(self.edges_s)]
        self.shortest_row_s = round(min(spans_s), 6)
        self._areas = tuple(accumulate(map(mul, self.values, spans_s), initial=0.0))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Shape):
            return NotImplemented
        return (self.edges_s, self.values) == (other.edges_s, other.values)

    def __hash__(self) -> int:
        return hash((self.edges_s, self.values))

    def next_change(self, time_s: float) -> float:
        """The first edge after `time_s`."""
        lap, row = self._row_from(time_s)
        return lap * self.edges_s[-1] + self.edges_s[row + 1]

    def mean(self, start_s: float, end_s: float) -> float:
        """The average between two times."""
        first, last = self._row_from(start_s), self._row_until(end_s)
        if last <= first or len(self.values) == 1:
            return self.values[first[1]]
        area = (last[0] - first[0]) * self._areas[-1]
        area += self._area_in_lap(end_s, *last) - self._area_in_lap(start_s, *first)
        # Rounding must not take a mean past the peaks that were checked against the limits.
        return min(max(area / (end_s - start_s), self.lowest), self.highest)

    def _row_from(self, time_s: float) -> tuple[int, int]:
        lap, within_s = divmod(time_s + TIME_TOLERANCE_S, self.edges_s[-1])
        return int(lap), bisect_right(self.edges_s, within_s, hi=len(self.values)) - 1

    def _row_until(self, time_s: float) -> tuple[int, int]:
        lap, within_s = divmod(time_s - TIME_TOLERANCE_S, self.edges_s[-1])
        return int(lap), bisect_left(self.edges_s, within_s, lo=1) - 1

    def _area_in_lap(self, time_s: float, lap: int, row: int) -> float:
        in_row_s = time_s - lap * self.edges_s[-1] - self.edges_s[row]
        return self._areas[row] + self.values[row] * in_row_s


@dataclass(frozen=True)
class Profile:
    """A current, C-rate or power against time, which repeats. Positive values charge the cell."""

    name: str
    mode: Mode
    shape: Shape = field(repr=False)
    peak: float | None = None
    """The size of the largest discharge. With None, the shape's values are played as they are."""

    @property
    def duration_s(self) -> float:
        """The length of one pass."""
        return self.shape.edges_s[-1]

    @property
    def shortest_row_s(self) -> float:
        """The least time for which a value is held."""
        return self.shape.shortest_row_s

    @property
    def largest_charge(self) -> float:
        """A magnitude; 0 if the profile never charges."""
        return self._scaled(self.shape.highest)

    @property
    def largest_discharge(self) -> float:
        """A magnitude; 0 if the profile never discharges."""
        return abs(self._scaled(self.shape.lowest))

    def next_change(self, time_s: float) -> float:
        """The first row boundary after `time_s`. One that is only rounding away does not count."""
        return self.shape.next_change(time_s)

    def mean(self, start_s: float, end_s: float) -> float:
        """The average between two times: exactly the row's value if both lie in one row."""
        return self._scaled(self.shape.mean(start_s, end_s))

    def rows(self) -> Iterator[tuple[float, float]]:
        """The time and the new value of each change in one pass."""
        return zip(self.shape.edges_s, map(self._scaled, self.shape.values), strict=False)

    def _scaled(self, value: float) -> float:
        # Dividing first makes the largest discharge exactly the peak, which may be a cell's limit.
        return value if self.peak is None else value / -self.shape.lowest * self.peak
