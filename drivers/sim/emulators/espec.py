"""An ESPEC P300. It answers every command."""

import re

from drivers.sim.emulator import Emulator, Site
from drivers.sim.emulators.controller import Controller

_QUERY_PAUSE_S, _SETTING_PAUSE_S = 0.2, 0.5
_TEMPERATURES = re.compile(r"(?:[SHL]-?[0-9]+(?:\.[0-9])?)+")


class Espec(Emulator):
    terminator = b"\r\n"

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.controller = Controller(self)
        self._limits = dict(zip("LH", self.controller.range, strict=True))

    def power_on(self) -> None:
        self._set_mode("STANDBY")

    def respond(self, message: bytes) -> bytes:
        text = message.decode("latin-1").strip()
        if address := self.site.settings.line_address:
            if not text.startswith(f"{address},"):
                return b""
            text = text.partition(",")[2]
        command, _, argument = text.upper().replace(" ", "").partition(",")
        self.pause_s = _QUERY_PAUSE_S if command.endswith("?") else _SETTING_PAUSE_S
        if command.endswith("?"):
            reply = self._answer(command)
        else:
            refusal = self._obey(command, argument)
            reply = f"NA:{refusal}" if refusal else f"OK:{text}"
        if reply.startswith("NA:"):
            self.hazards.add(f"it refused a command: {reply}")
        return reply.encode("latin-1") + self.terminator

    def _answer(self, query: str) -> str:
        controller, limits = self.controller, self._limits
        measured = f"{controller.temperature():.1f}"
        return {
            "ROM?": "P300 SIMULATED Ver 1.00",
            "TYPE?": f"T,P-300,{controller.range[1]:.1f}",
            "TEMP?": f"{measured},{controller.setpoint:.1f},{limits['H']:.1f},{limits['L']:.1f}",
            "HUMI?": "50,OFF,100,0",
            "MODE?": self._mode,
            "MON?": f"{measured},50,{self._mode},{controller.alarm:d}",
            "ALARM?": "1,7" if controller.alarm else "0",
        }.get(query, "NA:CMD ERR")

    def _obey(self, command: str, argument: str) -> str:
        """Returns the reason for a refusal, if there is one."""
        if command == "MODE" and argument in ("CONSTANT", "STANDBY", "OFF"):
            self._set_mode(argument)
        elif command == "TEMP" and _TEMPERATURES.fullmatch(argument):
            given = {key: float(text) for key, text in re.findall("([SHL])([^SHL]+)", argument)}
            after = {**self._limits, "S": self.controller.setpoint, **given}
            if not (after["L"] <= after["S"] <= after["H"] and self.controller.aim(after["S"])):
                return "DATA OUT OF RANGE"
            self._limits = {key: after[key] for key in "LH"}
        elif (command, argument) != ("HUMI", "SOFF"):
            return "PARA ERR" if command in ("MODE", "TEMP", "HUMI") else "CMD ERR"
        return ""

    def _set_mode(self, mode: str) -> None:
        self._mode = mode
        self.controller.run(mode == "CONSTANT")
