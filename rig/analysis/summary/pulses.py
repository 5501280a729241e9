"""Finding current pulses in a record, and the resistance that each one shows."""

from typing import NamedTuple

import numpy as np

from rig.store import Flag
from rig.store.traces import Columns

_READ_AT_S = 10.0
_REST_BEFORE_S = 10.0
_SHORTEST_S = 0.5
# In a sparse log the first sample under load is all there is, and later it shows mostly the OCV.
_LATEST_S = 60.0
# As a fraction of the pulse's current: what counts as rest, and as steady.
_TOLERANCE = 0.05
# Below these a pulse cannot be told from noise.
_SMALLEST_V = 0.002
_SMALLEST_SHARE_OF_PEAK = 0.005


class Pulse(NamedTuple):
    """A steady current out of a rest. Its resistance is ΔV/ΔI, `after_s` into it."""

    seq: int
    start_s: float
    rest_voltage_v: float
    current_a: float
    after_s: float
    resistance_ohm: float

    @property
    def is_standard(self) -> bool:
        """Whether it was read about 10 s in. One read at another time is not comparable."""
        return abs(self.after_s - _READ_AT_S) <= 1


class PulseFinder:
    """Takes a record chunk by chunk, and keeps only the few samples around the seam."""

    def __init__(self, peak_current_a: float) -> None:
        self._smallest_a = peak_current_a * _SMALLEST_SHARE_OF_PEAK
        self._window: Columns = {}
        self._searched = 1
        self._pulses: list[Pulse] = []

    def add(self, chunk: Columns) -> None:
        """Take the next `seq`, `time_s`, `current_a`, `voltage_v` and `flags`."""
        self._window = {
            name: np.concatenate([self._window.get(name, ()), chunk[name]]) for name in chunk
        }
        time_s = self._window["time_s"]
        self._search(int(np.searchsorted(time_s, time_s[-1] - 2 * _READ_AT_S)))
        first = max(0, int(np.searchsorted(time_s, time_s[self._searched - 1] - _REST_BEFORE_S)))
        self._window = {name: column[first:] for name, column in self._window.items()}
        self._searched -= first

    def finish(self) -> list[Pulse]:
        """All pulses, in order."""
        self._search(len(self._window.get("seq", ())))
        return self._pulses

    def _search(self, end: int) -> None:
        if end <= self._searched:
            return
        size_a = np.abs(self._window["current_a"][self._searched - 1 : end])
        edges = (size_a[1:] > self._smallest_a) & (size_a[:-1] <= _TOLERANCE * size_a[1:])
        for first in np.flatnonzero(edges) + self._searched:
            if pulse := _measure(self._window, int(first)):
                self._pulses.append(pulse)
        self._searched = end


def _measure(window: Columns, first: int) -> Pulse | None:
    time_s, current_a, voltage_v = window["time_s"], window["current_a"], window["voltage_v"]
    before = first - 1
    start_s = time_s[before]
    end = max(first + 1, int(np.searchsorted(time_s, start_s + _READ_AT_S * 1.05)))
    # An instrument may still be ramping at the first sample.
    level_a = current_a[first]
    if first + 1 < end and time_s[first] - start_s < _SHORTEST_S:
        first, level_a = first + 1, current_a[first + 1]
    band_a = _TOLERANCE * abs(level_a)
    rest = slice(np.searchsorted(time_s, start_s - _REST_BEFORE_S, "right"), before + 1)
    if not band_a or np.abs(current_a[rest]).max() > band_a:
        return None
    if len(unsteady := np.flatnonzero(np.abs(current_a[first:end] - level_a) > band_a)):
        end = first + int(unsteady[0])
        cut_short = time_s[end - 1] - start_s < _READ_AT_S * 0.95
        if cut_short and abs(current_a[end]) > band_a:
            return None
    last = first + int(np.abs(time_s[first:end] - start_s - _READ_AT_S).argmin())
    after_s, change_v = time_s[last] - start_s, voltage_v[last] - voltage_v[before]
    spoilt = window["flags"][before + 1 : last + 1].astype(int) & (Flag.CLAMPED | Flag.AFTER_GAP)
    if spoilt.any() or not _SHORTEST_S <= after_s <= _LATEST_S:
        return None
    if change_v * np.sign(level_a) < _SMALLEST_V:
        return None
    return Pulse(
        int(window["seq"][before + 1]),
        float(start_s),
        float(voltage_v[before]),
        float(current_a[last]),
        float(after_s),
        float(change_v / (current_a[last] - current_a[before])),
    )
