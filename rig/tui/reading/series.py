"""Thinned series in which NaN stands for a stretch without a value worth showing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from rig.store.traces import Array, Series, thin

EMPTY = Series(np.empty(0), np.empty(0))

PARAMETERS = ("r0_ohm", "r1_ohm", "c1_f", "ocv_v", "soc")
# These tell why an estimate is not valid, so they are kept when it is not.
DIAGNOSTICS = ("residual_rms_v", "covariance_norm")


def thin_with_breaks(series: Series, buckets: int) -> Series:
    """Each bucket's extremes, with a NaN wherever a missing value lay between or beside them."""
    if len(series.values) <= 2 * buckets:
        return series
    kept = thin(*series, buckets)
    missing_s = series.time_s[~np.isfinite(series.values)]
    _, first = np.unique(np.searchsorted(kept.time_s, missing_s), return_index=True)
    return _broken_at(kept, missing_s[first])


def with_gaps(named: dict[str, Series], gaps_s: Sequence[float]) -> dict[str, Series]:
    """The series, not drawn across the interruptions that began or ended at those times."""
    return {name: _broken_at(one, _middles(one.time_s, gaps_s)) for name, one in named.items()}


def _middles(time_s: Array, gaps_s: Sequence[float]) -> Array:
    middles = []
    for gap_s in gaps_s:
        place = int(np.searchsorted(time_s, gap_s))
        near_s = time_s[max(place - 1, 0) : place + 2]
        if len(near_s) > 1 and near_s[0] <= gap_s:
            longest = int(np.diff(near_s).argmax())
            middles.append(near_s[longest : longest + 2].mean())
    return np.array(middles)


def _broken_at(series: Series, times_s: Array) -> Series:
    places = np.searchsorted(series.time_s, times_s)
    return Series(
        np.insert(series.time_s, places, times_s), np.insert(series.values, places, np.nan)
    )


def grown(series: Series, tail: Series, start_s: float, buckets: int) -> Series:
    """`series` from `start_s` on, then `tail`, thinned again only when it has become long."""
    both = Series(*map(np.concatenate, zip(series, tail, strict=True)))
    first = np.searchsorted(both.time_s, start_s)
    both = Series(both.time_s[first:], both.values[first:])
    return thin_with_breaks(both, buckets) if len(both.values) > 6 * buckets else both


@dataclass(eq=False)
class Track:
    """One estimator's history."""

    fields: dict[str, Series] = field(default_factory=dict)
    """Its parameters where they were valid, and its diagnostics."""
    guesses: dict[str, Series] = field(default_factory=dict)
    """Its parameters where they were not."""
    switches: list[tuple[float, str]] = field(default_factory=list)
    """When it took up each mode, such as `rls` and then `rtls`."""

    def extend(
        self,
        columns: Mapping[str, Array],
        modes: Sequence[str | None],
        start_s: float,
        buckets: int,
    ) -> None:
        """Add later estimates, and forget those before `start_s`. Invalid ones become breaks."""
        time_s, valid = columns["time_s"], columns["valid"]
        tails = {name: np.where(valid, columns[name], np.nan) for name in PARAMETERS}
        tails |= {name: columns[name] for name in DIAGNOSTICS}

        def grow(known: dict[str, Series], name: str, values: Array) -> Series:
            return grown(known.get(name, EMPTY), Series(time_s, values), start_s, buckets)

        self.fields = {name: grow(self.fields, name, values) for name, values in tails.items()}
        self.guesses = {
            name: grow(self.guesses, name, np.where(valid, np.nan, columns[name]))
            for name in PARAMETERS
        }
        switches = self.switches.copy()
        for index, mode in enumerate(modes):
            if mode and (not switches or switches[-1][1] != mode):
                switches.append((float(time_s[index]), mode))
        self.switches = switches


@dataclass(frozen=True, eq=False)
class Replayed:
    """Each estimator's track in a replay, and the table that compares them."""

    tracks: dict[str, Track]
    headers: list[str]
    rows: list[list[str]]
    legend: str
