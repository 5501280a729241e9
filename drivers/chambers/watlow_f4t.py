"""The Watlow F4T controller, over SCPI. It takes only long forms, and has no error queue."""

from typing import Annotated

from pydantic import Field

from drivers.instruments import ChamberReading
from drivers.linked import LinkedChamber, from_celsius, to_celsius
from drivers.settings import ChamberSettings
from drivers.text import TextLink
from drivers.wiring import Wiring

_LOOP = ":SOURCE:CLOOP1"


class WatlowF4tSettings(ChamberSettings):
    power_event: Annotated[int, Field(ge=1, le=8)] | None = None
    """The event output that must be on for the chamber to run."""

    def build(self, wiring: Wiring) -> "WatlowF4t":
        return WatlowF4t(self, wiring)


class WatlowF4t(LinkedChamber):
    link: TextLink

    def __init__(self, settings: WatlowF4tSettings, wiring: Wiring) -> None:
        super().__init__(TextLink(settings, wiring), settings)
        self._power_event = settings.power_event

    def _identify(self) -> str:
        return self.link.identity_matching("Watlow.*F4T")

    def _one_of(self, query: str, *words: str) -> str:
        if (reply := self.link.ask(query)) not in words:
            raise self.link.reject(reply)
        return reply

    def _in_fahrenheit(self) -> bool:
        # The unit on Ethernet is not the display's, and other programs may change it.
        return self._one_of(":UNIT:TEMPERATURE?", "C", "F") == "F"

    def _set(self, temperature_c: float) -> None:
        link = self.link
        setpoint = round(from_celsius(temperature_c, self._in_fahrenheit()), 2)
        # During a ramp the setpoint reads back as a point on the way, which would prove nothing.
        link.send(f"{_LOOP}:RACTION OFF")
        link.send(f"{_LOOP}:SPOINT {setpoint:g}")
        if self._power_event:
            link.send(f":OUTPUT{self._power_event}:STATE ON")
        link.expect(f"{_LOOP}:SPOINT?", setpoint, 0.06)

    def read(self) -> ChamberReading:
        link, fahrenheit = self.link, self._in_fahrenheit()
        temperature_c, setpoint_c = (
            to_celsius(link.number(link.ask(f"{_LOOP}:{name}?")), fahrenheit)
            for name in ("PVALUE", "SPOINT")
        )
        failed = self._one_of(f"{_LOOP}:ERROR?", "NONE", "ERROR") == "ERROR"
        return ChamberReading(temperature_c, setpoint_c, "sensor error" if failed else None)
