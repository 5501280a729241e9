"""What Keithley's two SourceMeter dialects share.

The instrument sources voltage, and its current limit sets the rate. So a dead PC leaves the cell
held at a voltage inside its window. `*RST` is never sent: it restores an off state that drains.
"""

from dataclasses import dataclass
from typing import Annotated, ClassVar

from pydantic import Field

from drivers.instruments import CyclerRatings, Reading
from drivers.linked import LinkedCycler
from drivers.scpi import ScpiLink
from drivers.settings import CyclerSettings, LinkSettings


@dataclass(frozen=True)
class Model:
    """One SourceMeter."""

    ranges: tuple[tuple[float, float], ...]
    """Each voltage range, and the most current that it gives."""
    rest_a: float
    """The limit that stands for rest, since a limit of zero is refused."""

    def range_for(self, voltage_v: float) -> tuple[float, float]:
        """The lowest range that holds this voltage, or else the highest."""
        return next((pair for pair in self.ranges if voltage_v <= pair[0]), self.ranges[-1])


class SourceMeterSettings(LinkSettings, CyclerSettings):
    """The keys of all SourceMeters."""

    remote_sense: bool = False
    nplc: Annotated[float, Field(ge=0.01, le=10)] = 0.5
    """Integration time in mains cycles. At 1 a reading takes too long for 10 Hz."""


class SourceMeter(LinkedCycler):
    """A dialect supplies its headers, `_program` and `_read`."""

    _LEVEL: ClassVar[str]
    _LIMIT: ClassVar[str]
    link: ScpiLink

    def __init__(self, link: ScpiLink, settings: SourceMeterSettings, model: Model) -> None:
        super().__init__(link)
        self._settings = settings
        self._model = model
        self._level_v = 0.0

    def ratings(self, voltage_v: float) -> CyclerRatings:
        range_v, current_a = self._model.range_for(voltage_v)
        return CyclerRatings(
            max_voltage_v=self._model.ranges[-1][0],
            max_charge_current_a=current_a,
            max_discharge_current_a=current_a,
            max_power_w=range_v * current_a,
            current_resolution_a=self._model.rest_a,
            current_accuracy_a=5 * self._model.rest_a,
            voltage_accuracy_v=0.001 + 2e-4 * range_v,
            min_period_s=0.02 + 0.083 * self._settings.nplc + self._settings.transfer_s(130),
        )

    def is_on(self) -> bool:
        return self.link.flag(self.link.ask(":OUTP?"))

    def _switch_on(self) -> None:
        self.link.send(":OUTP ON")

    def _drive(self, current_a: float, voltage_v: float, before_a: float | None) -> None:
        link, rest_a = self.link, self._model.rest_a
        limit_a = max(abs(current_a), rest_a)
        if not current_a:
            # Any cell keeps the source in its limit, unless it sits at exactly this level. So aim
            # at no round value, and a source that is out of its limit at rest has no cell.
            low_v, high_v = self._envelope.min_voltage_v, self._envelope.max_voltage_v
            voltage_v = round(low_v + 0.6183 * (high_v - low_v), 4)
        set_limit = f"{self._LIMIT} {limit_a:.7g}"
        if before_a is not None and voltage_v == self._level_v:
            limit = link.ask(f"{set_limit};{self._LIMIT}?")
        else:
            # Move the level under the smaller limit, so that the current passes neither setpoint.
            meanwhile_a = max(min(limit_a, abs(before_a or 0.0)), rest_a)
            link.send(f"{self._LIMIT} {meanwhile_a:.7g};{self._LEVEL} {voltage_v:.7g};{set_limit}")
            # Asked apart, since a refused command silences the rest of its message.
            limit, level = link.fields(link.ask(f"{self._LIMIT}?;{self._LEVEL}?"), 2, ";")
            if abs(link.number(level) - voltage_v) > 0.001:
                raise link.not_held(f"{self._LEVEL}?", level, voltage_v)
            self._level_v = voltage_v
        if abs(link.number(limit) - limit_a) > 0.001 * limit_a:
            raise link.not_held(f"{self._LIMIT}?", limit, limit_a)

    def _reading(self, voltage_v: float, current_a: float, limited: bool) -> Reading:
        asked_a = self._setpoint[0] if self._setpoint else 0.0
        # A cell that is already past the level is pulled back to it, against the current asked for.
        pulled_back = asked_a * current_a < 0 and abs(current_a) > self._limits.current_accuracy_a
        return Reading(voltage_v, current_a, not limited or pulled_back)
