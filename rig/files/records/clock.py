"""Seconds since the test's start, from whatever a file has for time."""

from contextlib import suppress

import numpy as np

from rig.errors import InputError
from rig.files.records.batches import Mask, Previous, Total
from rig.files.records.columns import TIMES, Columns, flag_hint
from rig.files.records.makers import Maker
from rig.files.tables import quantities
from rig.files.tables.headings import Column, Heading, Quantity
from rig.files.tables.numbers import Array
from rig.files.tables.table import Block, Reader
from rig.files.tables.times import DAY_S, DateReader, is_date, is_day, is_duration

_UNIX_YEARS_S = (6e8, 5e9)
_SPREADSHEET_YEARS_D = (32_000, 60_000)
_OTHER_UNITS = {"ms": 1e-3, "min": 60, "h": 3600, "d": DAY_S}


class Clock:
    """Reads the time column, and joins up a time that restarts at each step or at midnight."""

    def __init__(self, columns: Columns, maker: Maker) -> None:
        self._table = table = columns.table
        quantity, column = self._choose(columns)
        columns.chosen["time"] = column.heading.text
        self.heading = column.heading
        self._dates: DateReader | None = None
        self._wall: Reader | None = None
        self._zero_unix_s: float | None = None
        self._is_time_of_day = table.mostly(is_duration, column.heading)
        self._named_step_time = quantity is quantities.STEP_TIME
        self.is_step_time = self._named_step_time or (
            maker is Maker.NEWARE and quantity is quantities.TIME
        )
        self._previous, self._offset = Previous(), Total()
        self.unit_assumed = False
        if table.mostly(is_date, column.heading):
            self.is_step_time = self._is_time_of_day = False
            self._dates = DateReader()
            self._read = table.guarded(self._dates.read, column.heading)
        elif quantity is quantities.TIME and (day := self._day_beside(column.heading)):
            self.is_step_time = self._is_time_of_day = False
            self._dates = DateReader()
            self._read = table.guarded(self._dates.read, day, column.heading)
        else:
            self._read = table.reader(quantities.TIME, column, flag_hint("time", "unit"))
            self._read_numbers(columns, quantity, column)
            if quantity is quantities.TIME and (read_step := columns.optional("step")):
                self.is_step_time |= _restarts(self._read(table.head), read_step(table.head))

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

    def join(self, time_s: Array, new_step: Mask) -> Array:
        """Make readable times run on through restarts."""
        before_s = self._previous(time_s)
        if self.is_step_time:
            lost_s = before_s * (new_step & (self._named_step_time | (time_s < before_s)))
        else:
            midnight = (before_s < DAY_S) & (before_s - time_s > 0.9 * DAY_S)
            lost_s = np.where(midnight & self._is_time_of_day, DAY_S, 0.0)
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
            # Dates are cut to whole seconds, and step time is not.
            coarse = quantity is quantities.DATE and usable[-1][0] is quantities.STEP_TIME
            if self._table.has_values(column.heading) and not coarse:
                return quantity, columns.find("time", quantity) or column
        return usable[0]

    def _day_beside(self, time: Heading) -> Heading | None:
        """The column of dates to which a time of day belongs. A time from 0:00 is elapsed."""
        if not self._is_time_of_day or self._table.head.cells(time)[0].strip(" 0:.,") == "":
            return None
        dates = (group[0].heading for group in quantities.DATE.find(self._table.headings))
        return next((heading for heading in dates if self._table.mostly(is_day, heading)), None)

    def _read_numbers(self, columns: Columns, quantity: Quantity, column: Column) -> None:
        read, head_s = self._read, self._read(self._table.head)
        if np.isnan(head_s).all():
            return
        first = int(np.isfinite(head_s).argmax())
        if not column.unit and (likeness := _other_epoch(quantity, head_s[np.isfinite(head_s)])):
            raise InputError(
                f"{self._table.path}: {column.heading.text!r} looks like {likeness}. "
                f"{flag_hint('time', 'unit')}"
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
                    self._wall = table.guarded(self._dates.read, heading)
                    return self._wall(table.head)
                unix_s = table.reader(quantities.DATE, group[0])(table.head)
                if heading != other_than and (np.clip(unix_s, *_UNIX_YEARS_S) == unix_s).any():
                    return np.where(np.clip(unix_s, *_UNIX_YEARS_S) == unix_s, unix_s, np.nan)
        return np.full(len(table.head.rows), np.nan)


def _other_epoch(quantity: Quantity, times: Array) -> str | None:
    if _UNIX_YEARS_S[0] < times[0] / 1000 < _UNIX_YEARS_S[1]:
        return "Unix time in milliseconds (ms)"
    in_days = _SPREADSHEET_YEARS_D[0] < times[0] < _SPREADSHEET_YEARS_D[1]
    if in_days and (quantity is quantities.DATE or 0 < np.ptp(times) < 0.001 * len(times)):
        return "a spreadsheet's dates, which count days (d)"
    return None


def _restarts(time_s: Array, step: Array) -> bool:
    """Whether time falls at the starts of steps and stays down, which a logger's slip does not."""
    starts = np.flatnonzero(np.abs(np.diff(step[:-1])) > 0) + 1
    before_s = time_s[starts - 1]
    stays_down = (time_s[starts] < before_s / 2) & (time_s[starts + 1] < before_s)
    return bool(stays_down.sum() > len(starts) / 3)


def _unit_by_dates(times: Array, wall_s: Array) -> str | None:
    both = np.isfinite(times + wall_s)
    if both.sum() < 2 or np.ptp(wall_s[both]) < 10 or np.ptp(times[both]) == 0:
        return None
    ratio = np.ptp(wall_s[both]) / np.ptp(times[both])
    units = {"s": 1, **_OTHER_UNITS}
    return next((unit for unit, factor in units.items() if abs(ratio / factor - 1) < 0.1), None)
