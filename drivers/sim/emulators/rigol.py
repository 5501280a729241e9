"""Rigol DP832 and DL3021."""

from functools import partial
from typing import Any

from drivers.sim.cell import Drive
from drivers.sim.emulator import Site
from drivers.sim.scpi import (
    OUT_OF_RANGE,
    Arguments,
    Choice,
    Kind,
    Number,
    ScpiEmulator,
    ScpiError,
    Switch,
    argument,
)

_LEVEL = "[:LEVel][:IMMediate][:AMPLitude]"
_CHANNELS = Choice("CH1", "CH2", "CH3")
_WORDS = Switch("OFF", "ON")


class Dp832(ScpiEmulator):
    """Three outputs, with the cell on the one that the bench file names."""

    def __init__(self, site: Site) -> None:
        super().__init__(site, "RIGOL TECHNOLOGIES,DP832,SIMULATED,00.01.16")
        self.terminals = site.terminals
        self._wired = f"CH{site.settings.output}"
        self.setting(":INSTrument:NSELect", "selected", Number(1, 3, "{:.0f}"), 1)
        self._per_output(f"[:SOURce#]:VOLTage{_LEVEL}", "level_v", Number(0, 32, "{:.3f}"), 0.0)
        self._per_output(f"[:SOURce#]:CURRent{_LEVEL}", "limit_a", Number(0, 3.2, "{:.4f}"), 3.0)
        self._per_output(":OUTPut[:STATe]", "on", _WORDS, False)
        self._per_output(":OUTPut:OVP[:STATe]", "armed", _WORDS, False)
        self._per_output(":OUTPut:OVP:VALue", "trip_v", Number(0.01, 33, "{:.3f}"), 33.0)
        self.command(":OUTPut:OVP:CLEAR", lambda _: None)
        self.command(":OUTPut:MODE?", self._mode)
        self.command(":APPLy?", self._setpoints)
        self.command("*OPT?", lambda _: "0,0,0,0,0")
        self.command(":MEASure:ALL[:DC]?", self._measure_all)
        self.command("[:SOURce#]:VOLTage:PROTection:CLEar", self._clear_and_switch_on)
        self.command(":MEASure[:VOLTage][:DC]?", partial(self._measure, "V"))
        self.command(":MEASure:CURRent[:DC]?", partial(self._measure, "I"))
        self.terminals.protections.append(self._protect)

    def _per_output(self, header: str, key: str, kind: Kind, default: object) -> None:
        def assign(arguments: Arguments) -> None:
            value = kind.parse(argument(arguments[-1:]))
            self.set(f"{self._output(arguments[:-1])} {key}", value)

        self._defaults |= {f"CH{number} {key}": default for number in "123"}
        self.command(header, assign)
        self.command(
            f"{header}?", lambda words: kind.show(self.values[f"{self._output(words)} {key}"])
        )

    def _output(self, arguments: Arguments) -> str:
        selected = self.suffix or f"{self.values['selected']:.0f}"
        return _CHANNELS.parse(arguments[0] if arguments else f"CH{selected}")

    def _clear_and_switch_on(self, arguments: Arguments) -> None:
        self.set(f"{self._output(arguments)} on", True)

    def set(self, key: str, value: Any) -> None:
        if key == "CH3 level_v" and value > 5.3:
            raise ScpiError(OUT_OF_RANGE)
        super().set(key, value)

    def update(self) -> None:
        level_v, limit_a, on = (
            self.values[f"{self._wired} {k}"] for k in ("level_v", "limit_a", "on")
        )
        self.terminals.drive(self, Drive.voltage(level_v, 0.0, limit_a) if on else None)

    def _protect(self) -> None:
        values, wired = self.values, self._wired
        if values[f"{wired} armed"] and self.terminals.voltage_v > values[f"{wired} trip_v"]:
            self.set(f"{wired} on", False)

    def _setpoints(self, arguments: Arguments) -> str:
        output = self._output(arguments)
        level_v, limit_a = self.values[f"{output} level_v"], self.values[f"{output} limit_a"]
        return f"{output}:{5 if output == 'CH3' else 30}V/3A,{level_v:.3f},{limit_a:.4f}"

    def _mode(self, arguments: Arguments) -> str:
        limited = self.terminals.current_a >= self.values[f"{self._wired} limit_a"] > 0
        return "CC" if limited and self._output(arguments) == self._wired else "CV"

    def _measure_all(self, arguments: Arguments) -> str:
        volts, amps = (self._measure(quantity, arguments) for quantity in "VI")
        return f"{volts},{amps},{float(volts) * float(amps):.3f}"

    def _measure(self, quantity: str, arguments: Arguments) -> str:
        live = self._output(arguments) == self._wired and self.values[f"{self._wired} on"]
        true = self.terminals.voltage_v if quantity == "V" else self.terminals.current_a
        return f"{self.sensor.read(quantity, true if live else 0.0, 3e-4, 1e-4):.4f}"


class Dl3021(ScpiEmulator):
    def __init__(self, site: Site) -> None:
        super().__init__(site, "RIGOL TECHNOLOGIES,DL3021,SIMULATED,00.01.05.00.01")
        self.terminals = site.terminals
        current = "[:SOURce]:CURRent"
        modes = Choice("CURRent", "VOLTage", replies={"CURR": "CC", "VOLT": "CV"})
        amps, volts = Number(0, 40, "{:.6f}"), Number(0, 150, "{:.6f}")
        self.setting("[:SOURce]:FUNCtion", "function", modes, "CURR")
        self.setting("[:SOURce]:FUNCtion:MODE", "mode", Choice("FIXed", "LIST", "BATTery"), "FIX")
        self.setting("[:SOURce]:INPut[:STATe]", "on", Switch(), False)
        self.setting("[:SOURce]:SENSe", "sense", Switch(), False)
        self.setting("[:SOURce]:VOLTage[:LEVel][:IMMediate]", "level_v", volts, 0.0)
        self.setting(f"{current}[:LEVel][:IMMediate]", "level_a", amps, 0.0)
        self.setting(f"{current}:RANGe", "range_a", amps, 4)
        self.setting(f"{current}:VON", "start_v", volts, 0.0)
        self.setting(f"{current}:VLIMt", "limit_v", volts, 150.0)
        self.setting(f"{current}:ILIMt", "limit_a", amps, 40.0)
        self.command(":MEASure[:VOLTage][:DC]?", self._voltage)
        self.command(":MEASure:CURRent[:DC]?", self._current)

    def set(self, key: str, value: Any) -> None:
        if key == "level_a" and value > self.values["range_a"]:
            raise ScpiError(OUT_OF_RANGE)
        super().set(key, (4 if value <= 4 else 40) if key == "range_a" else value)

    def update(self) -> None:
        values = self.values
        if values["function"] == "CURR":
            # It stops below the start voltage and sinks again above it, which averages to a hold.
            drive = Drive.voltage(values["start_v"], min(values["level_a"], values["limit_a"]), 0.0)
        else:
            drive = Drive.voltage(values["level_v"], 40.0, 0.0)
        self.terminals.drive(self, drive if values["on"] else None)

    def _voltage(self, _arguments: Arguments) -> str:
        return f"{self.sensor.read('V', self.terminals.voltage_v, 3e-4, 1e-4):.6f}"

    def _current(self, _arguments: Arguments) -> str:
        sunk_a = -self.terminals.current_a if self.values["on"] else 0.0
        return f"{self.sensor.read('I', sunk_a, 3e-4, 1e-4):.6f}"
