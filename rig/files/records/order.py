"""Keeping a record's rows in time order."""

from collections.abc import Iterator
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from rig.errors import InputError
from rig.files.records.batches import Batch, LeftOut, Mask, select
from rig.files.records.options import BackwardTime
from rig.files.tables.numbers import Array

# A logger's slip puts a few rows behind the clock. More are a restart or an overlap.
_MAX_STRAY_ROWS = 20
_MAX_STRAY_TIMES = 3


def in_order(
    batches: Iterator[Batch], path: Path, backward: BackwardTime | None, left_out: LeftOut
) -> Iterator[Batch]:
    """Leave out the rows whose time is out of order, and refuse a time that starts again."""
    latest_s, shift_s = -np.inf, 0.0
    held: Batch = {}  # Rows behind the clock, until it is clear how many there are.
    for batch, following in pairwise(chain(batches, [{"time_s": np.empty(0)}])):
        ahead_s = following["time_s"][:2]
        held = {name: np.concatenate([held.get(name, []), batch[name]]) for name in batch}
        while True:
            time_s = held["time_s"] + shift_s
            keep = _ordered(time_s, latest_s, ahead_s + shift_s)
            stop, restarts = len(keep), False
            if backward != "drop":
                stop, restarts = _settled(time_s, keep, more_to_come=len(ahead_s) > 0)
            done, keep = select(held | {"time_s": time_s}, slice(stop)), keep[:stop]
            held = select(held, slice(stop, None))
            left_out.add("whose time is out of order", done["line"][~keep])
            if keep.any():
                yield select(done, keep)
                latest_s = done["time_s"][keep][-1]
            if not restarts:
                break
            if backward is None:
                raise InputError(
                    f"{path}, line {held['line'][0]:.0f}: time goes back from {latest_s:g} s to "
                    f"{time_s[stop]:g} s and stays behind. If the newest row is first, sort the "
                    "file. If a second run starts there, `cellrig import --backward-time join` "
                    "appends it; if rows repeat, `--backward-time drop` leaves them out."
                )
            shift_s = latest_s - held["time_s"][0]
            while held["time_s"][0] + shift_s < latest_s:  # By a rounding error.
                shift_s = np.nextafter(shift_s, np.inf)


def _ordered(time_s: Array, latest_s: float, ahead_s: Array) -> Mask:
    padded = np.concatenate([[latest_s], time_s, ahead_s, [np.inf, np.inf]])
    before, after, further = (padded[n : n + len(time_s)] for n in (0, 2, 3))
    # One row far in the future must not put all later ones behind the clock.
    spike = (time_s > further) & (further >= after) & (after >= before) & (before >= latest_s)
    clock_s = np.maximum.accumulate(np.concatenate([[latest_s], np.where(spike, -np.inf, time_s)]))
    keep: Mask = ~spike & (time_s >= clock_s[:-1])
    return keep


def _settled(time_s: Array, keep: Mask, more_to_come: bool) -> tuple[int, bool]:
    """How many rows are beyond doubt, and whether time starts again after them."""
    for start, end in np.flatnonzero(np.diff(keep, prepend=True, append=True)).reshape(-1, 2):
        if end - start > _MAX_STRAY_ROWS or len(np.unique(time_s[start:end])) > _MAX_STRAY_TIMES:
            return start, True
        if end == len(keep) and more_to_come:
            return start, False
    return len(keep), False
