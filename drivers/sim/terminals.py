"""Where instruments meet a cell. It is advanced only when somebody looks."""

from collections.abc import Callable
from math import exp, inf
from typing import NamedTuple

from drivers.sim.air import Air
from drivers.sim.cell import CellPhysics, Drive

_OPEN = Drive(0.0)
_LONGEST_STEP_S = 1.0
# A runaway starts at 6 °C a minute and doubles that every 42 s, until the cell has burnt out.
_RUNAWAY_C, _RUNAWAY_S, _RUNAWAY_FOLDS = 6.0, 60.0, 4.4


class Truth(NamedTuple):
    """What really happens to a cell, whatever the instruments report."""

    output_on: bool
    current_a: float
    voltage_v: float
    temperature_c: float
    soc: float
    net_ah: float
    min_voltage_v: float
    max_voltage_v: float
    min_current_a: float
    max_current_a: float
    """The extremes are those since the start, and count even an instant between two commands."""


class Terminals:
    """`voltage_v` and `current_a` are as the instruments see them, at `time_s`."""

    def __init__(self, cell: CellPhysics, air: Air, now_s: float) -> None:
        self.cell = cell
        self.time_s = now_s
        self.voltage_v = self.current_a = 0.0
        self.protections: list[Callable[[], None]] = []
        """Called after each step, for an instrument's watchdog and trips."""
        self.hazards: set[str] = set()
        self._air = air
        self._drives: dict[object, Drive] = {}
        self._switched_on: set[object] = set()
        self._drive = _OPEN
        self._polarity = 1
        self._runaway_since_s: float | None = None
        self._cell_v = self._cell_a = self._net_as = self._min_a = self._max_a = 0.0
        self._min_v, self._max_v = inf, -inf
        self._step(0.0)

    def drive(self, source: object, drive: Drive | None, *, output_on: bool = True) -> None:
        """Say what an instrument does from now on. None is high impedance."""
        if drive is not None and output_on:
            self._switched_on.add(source)
        else:
            self._switched_on.discard(source)
        if drive == self._drives.get(source):
            return
        if drive is None:
            del self._drives[source]
        else:
            self._drives[source] = drive
        if len(self._drives) > 1:
            self.hazards.add("a supply and a load were on at once")
            self._drive = Drive(sum(each.current_a for each in self._drives.values()))
        else:
            self._drive = next(iter(self._drives.values()), _OPEN)
        self._step(0.0)

    def wire(self, polarity: int) -> None:
        """Connect the cell properly (1), the wrong way round (-1), or not at all (0)."""
        self._polarity = polarity
        self._step(0.0)

    def run_away(self) -> None:
        """Set the cell heating itself. Nothing stops that."""
        self._runaway_since_s = self.time_s

    def advance(self, now_s: float) -> None:
        """Bring the cell up to this time."""
        while (left_s := now_s - self.time_s) > 0:
            whole = left_s < 1.1 * _LONGEST_STEP_S
            self.time_s = now_s if whole else self.time_s + _LONGEST_STEP_S
            self._step(left_s if whole else _LONGEST_STEP_S)
            for protection in self.protections:
                protection()

    @property
    def temperature_c(self) -> float:
        if self._runaway_since_s is None:
            return self.cell.temperature_c
        folds = min((self.time_s - self._runaway_since_s) / _RUNAWAY_S, _RUNAWAY_FOLDS)
        return self.cell.temperature_c + _RUNAWAY_C * (exp(folds) - 1)

    def truth(self) -> Truth:
        return Truth(
            bool(self._switched_on),
            self._cell_a,
            self._cell_v,
            self.temperature_c,
            self.cell.soc,
            self._net_as / 3600,
            self._min_v,
            self._max_v,
            self._min_a,
            self._max_a,
        )

    def _step(self, duration_s: float) -> None:
        drive, air_c = self._drive, self._air.temperature_c(self.time_s) if duration_s else 0.0
        if self._polarity > 0:
            voltage_v, current_a = self.cell.advance(drive, duration_s, air_c)
            self.voltage_v, self.current_a = voltage_v, current_a
        elif self._polarity < 0:
            mirrored = Drive(
                -drive.current_a, -drive.max_v, -drive.min_v, -drive.max_a, -drive.min_a
            )
            voltage_v, current_a = self.cell.advance(mirrored, duration_s, air_c)
            self.voltage_v, self.current_a = -voltage_v, -current_a
        else:
            voltage_v, current_a = self.cell.advance(_OPEN, duration_s, air_c)
            # Open terminals go as far up as the instrument can push them.
            pushed_v = drive.max_v if drive.current_a > 0 else max(drive.min_v, 0.0)
            self.voltage_v, self.current_a = pushed_v if drive.max_a > 0 else 0.0, 0.0
        self._cell_v, self._cell_a = voltage_v, current_a
        self._net_as += current_a * duration_s
        if voltage_v < self._min_v:
            self._min_v = voltage_v
        if voltage_v > self._max_v:
            self._max_v = voltage_v
        if current_a < self._min_a:
            self._min_a = current_a
        elif current_a > self._max_a:
            self._max_a = current_a
