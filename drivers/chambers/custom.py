"""A chamber whose commands are in the bench file."""

from typing import Literal

from drivers.commands import Command, CommandedLink, CommandedSettings, Template
from drivers.instruments import ChamberReading
from drivers.linked import LinkedChamber, from_celsius, to_celsius
from drivers.settings import ChamberSettings
from drivers.wiring import Wiring


class ScpiChamberSettings(CommandedSettings, ChamberSettings):
    unit: Literal["C", "F"] = "C"
    set_temperature: Template
    get_setpoint: Command
    measure_temperature: Command
    start: Command | None = None
    """Sent after each setpoint."""
    alarm: Command | None = None
    """A query whose reply is 0 when all is well."""

    def build(self, wiring: Wiring) -> "ScpiChamber":
        return ScpiChamber(self, wiring)


class ScpiChamber(LinkedChamber):
    link: CommandedLink

    def __init__(self, settings: ScpiChamberSettings, wiring: Wiring) -> None:
        super().__init__(CommandedLink(settings, wiring), settings)
        self._table = settings
        self._fahrenheit = settings.unit == "F"

    def _identify(self) -> str:
        return self.link.identify_as_described()

    def _set(self, temperature_c: float) -> None:
        link, table = self.link, self._table
        link.set_up()
        setpoint = from_celsius(temperature_c, self._fahrenheit)
        link.set(table.set_temperature, table.get_setpoint, setpoint, 0.1, table.unit)
        if table.start:
            link.send(table.start)

    def read(self) -> ChamberReading:
        link, table = self.link, self._table
        temperature_c, setpoint_c = (
            to_celsius(link.number(link.ask(query), table.unit), self._fahrenheit)
            for query in (table.measure_temperature, table.get_setpoint)
        )
        code = link.bits(link.ask(table.alarm)) if table.alarm else 0
        return ChamberReading(temperature_c, setpoint_c, f"alarm {code}" if code else None)
