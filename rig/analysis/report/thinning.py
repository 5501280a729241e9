"""Cutting a record down to what a page can carry, without losing a spike or bridging a gap."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rig.store import Flag, Session, Store
from rig.store.schema import TRACED
from rig.store.traces import Array, Series, sample_chunks, thin

_COLUMNS = ("seq", "time_s", *TRACED, "flags", "charge_ah", "discharge_ah")


class Outline(NamedTuple):
    """A session's readings by name, and its net charge, thinned."""

    readings: dict[str, Series]
    net_ah: Series
    thinned: bool


def outline(
    store: Store, session: Session, buckets: int, progress: Callable[[float], None]
) -> Outline:
    """Stream a session that has samples, keeping about two points for each of `buckets`."""
    parts: dict[str, list[Series]] = {name: [] for name in (*TRACED, "net_ah")}
    for chunk in sample_chunks(store, session.id, _COLUMNS, session.samples):
        time_s = chunk["time_s"]
        share = math.ceil(buckets * len(time_s) / session.samples)
        after_gap = chunk["flags"].astype(int) & Flag.AFTER_GAP != 0
        for name in TRACED:
            parts[name].append(thin_with_holes(time_s, chunk[name], share, after_gap))
        parts["net_ah"].append(thin(time_s, chunk["charge_ah"] - chunk["discharge_ah"], share))
        progress(chunk["seq"][-1] / session.samples)
    whole = {name: Series(*map(np.concatenate, zip(*s, strict=True))) for name, s in parts.items()}
    readings = {name: whole[name] for name in TRACED if np.isfinite(whole[name].values).any()}
    return Outline(readings, whole["net_ah"], session.samples > 2 * buckets)


def thin_with_holes(
    time_s: Array, values: Array, buckets: int, after_gap: NDArray[np.bool_] | bool = False
) -> Series:
    """Each bucket's extremes, with a NaN at each gap and each visible run of missing values."""
    rows = thin(np.arange(len(values), dtype=float), values, buckets).time_s.astype(int)
    visible = max(1, len(values) // (2 * buckets))
    missing = np.cumsum(~np.isfinite(values) + visible * np.asarray(after_gap))
    holes = np.flatnonzero(np.diff(missing[rows], prepend=0, append=missing[-1:]) >= visible)
    return Series(np.insert(time_s[rows], holes, np.nan), np.insert(values[rows], holes, np.nan))
