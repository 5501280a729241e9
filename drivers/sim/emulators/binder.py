"""Binder MK 53 and MK 56. Each refuses the other's registers."""

import struct

from drivers.sim.emulator import Site
from drivers.sim.emulators.controller import Controller
from drivers.sim.emulators.modbus import BAD_VALUE, NO_REGISTER, ModbusEmulator, ModbusError

_REGISTERS = {
    "mk53": {
        0x11A9: "temperature",
        0x1077: "active",
        0x1581: "manual",
        0x156F: "basic",
        0x1A22: "mode",
        0x123D: "alarm",
        0x123E: "notice",
        0x1007: "door",
    },
    "mk56": {0x1004: "temperature", 0x10B2: "active", 0x114C: "manual"},
}
_IDLE, _MANUAL = 0, 0x0800


class Binder(ModbusEmulator):
    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.controller = Controller(self)
        self._registers = _REGISTERS[site.settings.model]
        self._setpoints = dict.fromkeys(("manual", "basic"), self.controller.setpoint)

    def power_on(self) -> None:
        self._enter(_IDLE if "mode" in self._registers.values() else _MANUAL)

    def read(self, register: int, count: int) -> list[int]:
        name = self._registers.get(register, "")
        words = {"mode": self._mode, "alarm": int(self.controller.alarm), "notice": 0, "door": 0}
        if name in words and count == 1:
            return [words[name]]
        if name not in ("temperature", "active") or count != 2:
            raise ModbusError(NO_REGISTER)
        value = self.controller.setpoint if name == "active" else self.controller.temperature()
        return list(struct.unpack("<HH", struct.pack("<f", value)))

    def write(self, register: int, words: tuple[int, ...]) -> None:
        name = self._registers.get(register, "")
        if name == "mode" and len(words) == 1:
            self._enter(words[0])
        elif name in self._setpoints and len(words) == 2:
            (value,) = struct.unpack("<f", struct.pack("<HH", *words))
            low, high = self.controller.range
            if not low <= value <= high:
                raise ModbusError(BAD_VALUE)
            self._setpoints[name] = value
            self._enter(self._mode)
        else:
            raise ModbusError(NO_REGISTER)

    def _enter(self, mode: int) -> None:
        self._mode = mode
        self.controller.aim(self._setpoints["manual" if mode == _MANUAL else "basic"])
        self.controller.run(mode != _IDLE)
