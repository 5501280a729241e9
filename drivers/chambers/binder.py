"""Binder's MK 53 and MK 56 chambers. They speak Modbus RTU, even over TCP."""

import math
import struct
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from drivers.instruments import ChamberReading
from drivers.linked import LinkedChamber, plausible
from drivers.modbus import ModbusLink
from drivers.settings import ChamberSettings
from drivers.wiring import Wiring


class _Registers(NamedTuple):
    temperature: int
    active_setpoint: int
    setpoints: tuple[int, ...]


_MODELS = {
    "mk53": _Registers(0x11A9, 0x1077, (0x1581, 0x156F)),
    "mk56": _Registers(0x1004, 0x10B2, (0x114C,)),
}
# These are known for the MK 53 only.
_MODE, _ALARM, _MANUAL_MODE = 0x1A22, 0x123D, 0x0800
_READ_BACK_TRIES, _READ_BACK_PAUSE_S = 4, 0.5


class BinderSettings(ChamberSettings):
    model: Literal["mk53", "mk56"]
    """The two keep their values in different registers, so this is never guessed."""
    modbus_address: Annotated[int, Field(ge=1, le=247)] = 1
    min_temperature_c: float = -40.0

    def build(self, wiring: Wiring) -> "Binder":
        return Binder(self, wiring)


class Binder(LinkedChamber):
    link: ModbusLink

    def __init__(self, settings: BinderSettings, wiring: Wiring) -> None:
        super().__init__(ModbusLink(settings, wiring, settings.modbus_address), settings)
        self._model = settings.model
        self._registers = _MODELS[settings.model]

    def _identify(self) -> str:
        self._read_celsius(self._registers.temperature, function=4)
        return f"Binder {self._model.upper()}"

    def _read_celsius(self, register: int, function: Literal[3, 4] = 3) -> float:
        low, high = self.link.read(register, 2, function)
        (value,) = struct.unpack(">f", struct.pack(">HH", high, low))
        if (temperature_c := plausible(value)) is None:
            raise self.link.reject(f"{value:g}", "an impossible temperature")
        return round(temperature_c, 4)

    def _set(self, temperature_c: float) -> None:
        link = self.link
        high, low = struct.unpack(">HH", struct.pack(">f", temperature_c))
        for register in self._registers.setpoints:
            link.write_words(register, low, high)
        if self._model == "mk53":
            link.write_words(_MODE, _MANUAL_MODE)
        # The active setpoint is another register, which the controller fills in its own time.
        for _ in range(_READ_BACK_TRIES):
            held_c = self._read_celsius(self._registers.active_setpoint)
            if math.isclose(held_c, temperature_c, abs_tol=0.06):
                return
            link.clock.sleep(_READ_BACK_PAUSE_S)
        raise link.fault(f"its setpoint is {held_c:g}, not {temperature_c:g} °C")

    def read(self) -> ChamberReading:
        link, alarm = self.link, None
        if self._model == "mk53":
            (code,), (mode,) = link.read(_ALARM), link.read(_MODE)
            alarm = f"alarm {code}" if code else self._stopped(bool(mode & _MANUAL_MODE))
        return ChamberReading(
            self._read_celsius(self._registers.temperature),
            self._read_celsius(self._registers.active_setpoint),
            alarm,
        )
