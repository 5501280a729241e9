"""One time axis that never runs backwards, from whatever a file has for time."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from rig.errors import InputError
from rig.files.records.batches import Batch, LeftOut, Previous, Total, select
from rig.files.records.columns import TIMES, Columns, flag_hint
from rig.files.records.makers import Maker
from rig.files.records.options import BackwardTime
from rig.files.tables import quantities
from rig.files.tables.headings import Column, Heading, Quantity
from rig.files.tables.numbers import Array, is_number
from rig.files.tables.table import Block, Reader
from rig.files.tables.times import DAY_S, DateReader, is_date, is_duration

# More rows than this behind the clock are a restart or an overlap, and not a logger's slip.
_MAX_STRAY_ROWS = 20
_UNIX_YEARS_S = (6e8, 5e9)
_OTHER_UNITS = {"ms": 1e-3, "min": 60, "h": 3600, "d": DAY_S}


class Clock:
    """Reads the time column, and joins up a time that restarts at each step or at midnight."""

    def __init__(self, columns: Columns, maker: Maker) -> None:
        self._table = table = columns.table
        quantity, column = self._choose(columns)
        columns.chosen["time"] = column.heading.text
        self._dates: DateReader | None = None
        self._wall: Reader | None = None
        self._zero_unix_s: float | None = None
        self._is_time_of_day = table.mostly(is_duration, column.heading)
        self.is_step_time = quantity is quantities.STEP_TIME or (
            maker is Maker.NEWARE and quantity is quantities.TIME
        )
        self._may_restart_with_step = quantity is quantities.TIME
        self._previous, self._offset = Previous(), Total()
        self.unit_assumed = False
        if table.mostly(is_date, column.heading):
            self.is_step_time = self._is_time_of_day = self._may_restart_with_step = False
            self._dates = DateReader()
            self._read = table.guarded(column.heading, self._dates.read)
        else:
            self._read = table.reader(quantities.TIME, column, flag_hint("time", "unit"))
            self._read_numbers(columns, column)

    @property
    def started_unix_s(self) -> float | None:
        """The wall time of time 0, if the file tells it."""
        if self._dates is None:
            return self._zero_unix_s
        first_unix_s = self._dates.first_unix_s
        return None if first_unix_s is None else first_unix_s + (self._zero_unix_s or 0.0)

    def read(self, block: Block) -> Array:
        """The block's times as the file has them, in seconds."""
        if self._wall and block.rows:
            # One date a block is enough to learn whether the day or the month comes first.
            with suppress(InputError):
                self._wall(Block(block.lines[-1:], block.rows[-1:], [], 0.0))
        return self._read(block)

    def join(self, time_s: Array, new_step: np.typing.NDArray[np.bool_]) -> Array:
        """Make readable times run on through restarts."""
        before_s = self._previous(time_s)
        fell = time_s < before_s
        if self.is_step_time:
            lost_s = before_s * (fell | new_step)
        else:
            midnight = self._is_time_of_day & (before_s < DAY_S) & (before_s - time_s > 0.9 * DAY_S)
            restart = fell & new_step & self._may_restart_with_step
            lost_s = np.where(midnight, DAY_S, before_s * restart)
        offset_s = self._offset(lost_s)
        return np.round(time_s + offset_s, 6) if offset_s.any() else time_s

    def _choose(self, columns: Columns) -> tuple[Quantity, Column]:
        found = [(quantity, columns.find("time", quantity)) for quantity in TIMES[:2]]
        found += [(q, group[0]) for q in TIMES[2:] for group in q.find(self._table.headings)]
        if "time" in columns.options.columns and found[0][1]:
            heading = found[0][1].heading
            return next((q for q in TIMES if q.find([heading])), quantities.TIME), found[0][1]
        usable = [(quantity, column) for quantity, column in found if column]
        for quantity, column in usable:
            tests = (is_number, is_duration, is_date)
            if any(self._table.mostly(test, column.heading) for test in tests):
                if quantity is quantities.DATE and usable[-1][0] is quantities.STEP_TIME:
                    continue  # Dates are cut to whole seconds, and step time is not.
                return quantity, columns.find("time", quantity) or column
        return usable[0]

    def _read_numbers(self, columns: Columns, column: Column) -> None:
        read, head_s = self._read, self._read(self._table.head)
        if np.isnan(head_s).all():
            return
        first = int(np.isfinite(head_s).argmax())
        if not column.unit and _UNIX_YEARS_S[0] < head_s[first] / 1000 < _UNIX_YEARS_S[1]:
            raise InputError(
                f"{self._table.path}: {column.heading.text!r} looks like Unix time in "
                f"milliseconds. {flag_hint('time', 'unit')}"
            )
        if _UNIX_YEARS_S[0] < head_s[first] < _UNIX_YEARS_S[1]:
            self._zero_unix_s = float(head_s[first])
            self._read = lambda block: np.round(read(block) - head_s[first], 6)
            return
        wall_s = self._wall_times(column.heading)
        factor = 1.0
        if not column.unit and not self._is_time_of_day:
            unit = _unit_by_dates(head_s, wall_s)
            self.unit_assumed = unit is None
            if unit in _OTHER_UNITS:
                factor = _OTHER_UNITS[unit]
                self._read = lambda block: read(block) * factor
                columns.notes.append(f"The dates show that {column.heading.text!r} is in {unit}.")
        if np.isfinite(wall_s[first]):
            self._zero_unix_s = float(wall_s[first] - head_s[first] * factor)
        else:
            self._dates = self._wall = None

    def _wall_times(self, other_than: Heading) -> Array:
        """The head's dates: as Unix time, or else counted from the first of `self._dates`."""
        table = self._table
        for group in quantities.DATE.find(table.headings):
            heading = group[0].heading
            with suppress(InputError):
                if table.mostly(is_date, heading):
                    self._dates = DateReader()
                    self._wall = table.guarded(heading, self._dates.read)
                    return self._wall(table.head)
                unix_s = table.reader(quantities.DATE, group[0])(table.head)
                if heading != other_than and (np.clip(unix_s, *_UNIX_YEARS_S) == unix_s).any():
                    return np.where(np.clip(unix_s, *_UNIX_YEARS_S) == unix_s, unix_s, np.nan)
        return np.full(len(table.head.rows), np.nan)


def _unit_by_dates(times: Array, wall_s: Array) -> str | None:
    both = np.isfinite(times + wall_s)
    if both.sum() < 2 or np.ptp(wall_s[both]) < 10 or np.ptp(times[both]) == 0:
        return None
    ratio = np.ptp(wall_s[both]) / np.ptp(times[both])
    units = {"s": 1, **_OTHER_UNITS}
    return next((unit for unit, factor in units.items() if abs(ratio / factor - 1) < 0.1), None)


def in_order(
    batches: Iterator[Batch], path: Path, backward: BackwardTime | None, left_out: LeftOut
) -> Iterator[Batch]:
    """Leave out the rows whose time is out of order, and refuse a time that starts again."""
    latest_s, shift_s = -np.inf, 0.0
    behind: Batch = {}  # Rows behind the clock, held until it is clear how many there are.
    for batch, ahead_s in _with_times_ahead(batches):
        if behind:
            batch = {name: np.concatenate([behind[name], batch[name]]) for name in batch}
        while True:
            time_s = batch["time_s"] + shift_s
            keep = _ordered(time_s, latest_s, ahead_s + shift_s)
            edges = np.flatnonzero(np.diff(keep, prepend=True, append=True)).reshape(-1, 2)
            restarts = [
                start
                for start, end in edges
                if end - start > _MAX_STRAY_ROWS or _is_second_run(time_s[start:end])
            ]
            waiting = len(ahead_s) > 0 and not keep[-1] and backward != "drop"
            stop = edges[-1][0] if waiting else len(keep)
            if restarts and backward != "drop":
                stop = restarts[0]
            done = select(batch | {"time_s": time_s}, slice(stop))
            left_out.add("whose time is out of order", done["line"][~keep[:stop]])
            if keep[:stop].any():
                yield select(done, keep[:stop])
                latest_s = done["time_s"][keep[:stop]][-1]
            behind = batch = select(batch, slice(stop, None))
            if not restarts or backward == "drop":
                break
            if backward is None:
                raise InputError(
                    f"{path}, line {batch['line'][0]:.0f}: time goes back from {latest_s:g} s to "
                    f"{time_s[stop]:g} s and stays behind. If the newest row is first, sort the "
                    "file. If a second run starts there, `cellrig import --backward-time join` "
                    "appends it; if rows repeat, `--backward-time drop` leaves them out."
                )
            shift_s = latest_s - batch["time_s"][0]
            latest_s = batch["time_s"][0] + shift_s


def _is_second_run(time_s: Array) -> bool:
    """Whether rows behind the clock tell a time of their own, which a logger's slip does not."""
    return len(np.unique(time_s)) > 3


def _ordered(time_s: Array, latest_s: float, ahead_s: Array) -> np.typing.NDArray[np.bool_]:
    padded = np.concatenate([[latest_s], time_s, ahead_s, [np.inf, np.inf]])
    before, after, further = (padded[n : n + len(time_s)] for n in (0, 2, 3))
    # One row far in the future must not put all later ones behind the clock.
    spike = (time_s > after) & (time_s > further) & (before <= after) & (after <= further)
    clock_s = np.maximum.accumulate(np.concatenate([[latest_s], np.where(spike, -np.inf, time_s)]))
    keep: np.typing.NDArray[np.bool_] = ~spike & (time_s >= clock_s[:-1])
    return keep


def _with_times_ahead(batches: Iterator[Batch]) -> Iterator[tuple[Batch, Array]]:
    for batch, following in pairwise(chain(batches, [{"time_s": np.empty(0)}])):
        yield batch, following["time_s"][:2]
