"""A cycler made of a supply that charges and a load that discharges. Either may be missing.

Exactly one of them is on during a test. At rest that is the load, at 0 A.
"""

from contextlib import ExitStack
from typing import Any, Self

from pydantic import SerializeAsAny, field_validator, model_validator

from drivers.cyclers.halves import Half, LoadSettings, SupplySettings
from drivers.errors import LinkError
from drivers.instruments import CyclerRatings, Envelope, Reading
from drivers.linked import GuardedCycler
from drivers.registry import read_settings
from drivers.settings import CyclerSettings
from drivers.wiring import Wiring

# A reading and a reversal, of the slower half: see `_read` and `_drive`.
_MESSAGES_PER_PERIOD = 11


class SupplyLoadSettings(CyclerSettings):
    supply: SerializeAsAny[SupplySettings] | None = None
    load: SerializeAsAny[LoadSettings] | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_timeout(cls, table: Any) -> Any:
        """`timeout_s` here is the halves' default. Without one it is the longer of theirs."""
        if not isinstance(table, dict):
            return table
        halves = {key: half for key, half in table.items() if isinstance(half, dict)}
        if "timeout_s" in table:
            shared = {"timeout_s": table["timeout_s"]}
            return table | {key: shared | half for key, half in halves.items()}
        given = [half.get("timeout_s") for half in halves.values()]
        longer = [each for each in given if isinstance(each, int | float) and each > 1]
        return table | {"timeout_s": max(longer)} if longer else table

    @field_validator("supply", mode="before")
    @classmethod
    def _read_supply(cls, table: object) -> object:
        return read_settings("supply", SupplySettings, table)

    @field_validator("load", mode="before")
    @classmethod
    def _read_load(cls, table: object) -> object:
        return read_settings("load", LoadSettings, table)

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not (self.supply or self.load):
            raise ValueError("a supply-load cycler needs a table `supply`, a table `load`, or both")
        return self

    def resources(self) -> tuple[str, ...]:
        return tuple(name for half in (self.supply, self.load) if half for name in half.resources())

    def build(self, wiring: Wiring) -> "SupplyLoad":
        return SupplyLoad(
            f"{wiring.place} ({self.driver})",
            self.supply.build(wiring.part("supply")) if self.supply else None,
            self.load.build(wiring.part("load")) if self.load else None,
        )


class Taper:
    """Holds a voltage for a load that cannot, by Ohm's law on the readings so far."""

    def __init__(self, envelope: Envelope, least_step_a: float) -> None:
        # Until a step of current shows the resistance, guess high: that only slows the approach.
        window_v = envelope.max_voltage_v - envelope.min_voltage_v
        self._resistance_ohm = window_v / max(envelope.max_discharge_current_a, least_step_a)
        self._measured = self._probed = False
        self._least_step_a = max(least_step_a, 0.02 * envelope.max_discharge_current_a)
        self._last: Reading | None = None

    def observe(self, reading: Reading) -> None:
        last, self._last = self._last, reading
        if last and abs(step_a := reading.current_a - last.current_a) > self._least_step_a:
            resistance_ohm = (reading.voltage_v - last.voltage_v) / step_a
            if resistance_ohm > 0 and not (last.clamped and reading.clamped):
                self._resistance_ohm, self._measured = resistance_ohm, True

    def probe_a(self, asked_a: float, floor_v: float) -> float | None:
        """Once only, a small current that shows the resistance before a large one flows."""
        last, step_a = self._last, 2 * self._least_step_a
        if self._measured or self._probed or last is None or last.voltage_v <= floor_v:
            return None
        if asked_a + last.current_a <= 2 * step_a:
            return None
        self._probed = True
        return step_a + max(-last.current_a, 0.0)

    def allowed_a(self, asked_a: float, floor_v: float) -> float:
        """The discharge current, as a magnitude, that brings the cell no lower than the floor."""
        last = self._last
        if last is None or not (self._measured or last.clamped or last.voltage_v <= floor_v):
            return asked_a
        at_floor_a = (last.voltage_v - floor_v) / self._resistance_ohm - last.current_a
        return min(max(at_floor_a, 0.0), asked_a)


class SupplyLoad(GuardedCycler):
    def __init__(self, name: str, supply: Half | None, load: Half | None) -> None:
        self.name = name
        self._supply, self._load = supply, load
        self._halves = [half for half in (load, supply) if half]
        self._meter = self._halves[0]
        self._active: Half | None = None
        self._armed_at: dict[Half, int] = {}
        self._live = False
        self._levels: dict[Half, tuple[float, float]] = {}
        self._taper: Taper | None = None
        self._tapered = False

    def connect(self) -> str:
        return " + ".join(half.connect() for half in reversed(self._halves))

    def close(self) -> None:
        for half in self._halves:
            half.close()

    def ratings(self, voltage_v: float) -> CyclerRatings:
        halves = [half.ratings for half in self._halves]
        charge_a, discharge_a = (
            min(half.ratings.max_current_a, half.ratings.max_power_w / voltage_v) if half else 0.0
            for half in (self._supply, self._load)
        )
        message_s = max(half.message_s for half in halves)
        unguarded = (
            "The load has no cut-off voltage. If the PC fails during a discharge, the load drains "
            "the cell until someone switches it off: fit a hardware cut-off."
        )
        return CyclerRatings(
            max_voltage_v=min(half.max_voltage_v for half in halves),
            max_charge_current_a=charge_a,
            max_discharge_current_a=discharge_a,
            max_power_w=max(half.max_power_w for half in halves),
            current_resolution_a=max(half.current_resolution_a for half in halves),
            current_accuracy_a=max(half.current_accuracy_a for half in halves),
            voltage_accuracy_v=max(half.voltage_accuracy_v for half in halves),
            min_period_s=round(_MESSAGES_PER_PERIOD * message_s, 3),
            settling_s=8 * message_s,
            voltage_resolution_v=self._meter.ratings.voltage_resolution_v,
            warnings=() if all(half.keeps_window for half in halves) else (unguarded,),
        )

    def _program(self, envelope: Envelope) -> None:
        self._live = False
        for half in self._halves:
            self._arm(half)
        if self._load and not self._load.ratings.keeps_window:
            self._taper = Taper(envelope, 5 * self._limits.current_accuracy_a)

    def _drive(self, current_a: float, voltage_v: float, before_a: float | None) -> None:
        half = self._supply if current_a > 0 and self._supply else self._meter
        amount_a = abs(current_a)
        if current_a < 0 and self._taper:
            sinking = self._live and half is self._active
            if sinking and (probe_a := self._taper.probe_a(amount_a, voltage_v)):
                self._set(half, probe_a, voltage_v)
                self._taper.observe(Reading(half.voltage(), -half.current(), False))
            amount_a = self._taper.allowed_a(amount_a, voltage_v)
        if not current_a:
            envelope = self._envelope
            voltage_v = envelope.min_voltage_v if half is self._load else envelope.max_voltage_v
        if before_a is None:
            self._levels.clear()
        if self._live and half is not self._active:
            self._hand_over(half, amount_a, voltage_v)
        else:
            self._set(half, amount_a, voltage_v)
        self._tapered = amount_a < abs(current_a)

    def _hand_over(self, half: Half, current_a: float, voltage_v: float) -> None:
        self._active = None
        for other in self._halves:
            if other is not half:
                self._switch(other, False)
        # It may have lost power, and with it its settings, while it was idle.
        self._levels.pop(half, None)
        self._set(half, current_a, voltage_v)
        if half.link.handshakes != self._armed_at[half]:
            self._arm(half)
            self._set(half, current_a, voltage_v)
        self._switch(half, True)
        self._active = half

    def _arm(self, half: Half) -> None:
        self._levels.pop(half, None)
        half.arm(self._envelope)
        self._armed_at[half] = half.link.handshakes

    def _set(self, half: Half, current_a: float, voltage_v: float) -> None:
        held_a, held_v = self._levels.pop(half, (None, None))
        lowering = held_a is None or current_a < held_a
        if lowering:
            half.set_current(current_a)
        if voltage_v != held_v:
            half.set_voltage(voltage_v)
        if not lowering and current_a != held_a:
            half.set_current(current_a)
        self._levels[half] = (current_a, voltage_v)

    def _switch(self, half: Half, on: bool) -> None:
        half.switch(on)
        if half.is_on() != on:
            # These instruments drop commands, so a second try may succeed.
            raise LinkError(f"{half.link.name}: it did not switch {'on' if on else 'off'}")

    def _take_control(self) -> None:
        self._live = False

    def _switch_on(self) -> None:
        self._meter.switch(True)
        self._live, self._active = True, self._meter

    def _switch_off(self) -> None:
        self._live = False
        # A broken link to one must not keep the command from the other. Callbacks run last first.
        with ExitStack() as switching:
            for half in sorted(self._halves, key=lambda half: half is self._active):
                switching.callback(half.switch, False)

    def is_on(self) -> bool:
        return any(half.is_on() for half in self._halves)

    def idle_voltage(self) -> float | None:
        return self._load.voltage() if self._load else None

    def _read(self) -> Reading:
        if (active := self._active) is None:
            raise self._went_off("a change of direction was cut short")
        voltage_v = self._meter.voltage()
        current_a = active.current() * (1 if active is self._supply else -1)
        if not active.is_on():
            raise self._went_off()
        clamped = self._tapered or self._held_back(voltage_v, current_a)
        reading = Reading(voltage_v, current_a + 0.0, clamped)
        if self._taper:
            self._taper.observe(reading)
            if self._setpoint and self._setpoint[0] < 0:
                self._drive(*self._setpoint, current_a)
        return reading
