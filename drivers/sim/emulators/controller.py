"""What every chamber controller does, behind its own protocol."""

from drivers.sim.air import MAX_SETPOINT_C, MIN_SETPOINT_C
from drivers.sim.emulator import Emulator


class Controller:
    """A setpoint, a run switch and an air sensor. Numbers are in the controller's unit."""

    def __init__(self, emulator: Emulator, *, fahrenheit: bool = False) -> None:
        self.fahrenheit = fahrenheit
        self.running = False
        self._emulator = emulator
        self._air = emulator.site.air
        self._setpoint_c = self._air.room_c

    @property
    def setpoint(self) -> float:
        return self._shown(self._setpoint_c)

    @property
    def range(self) -> tuple[float, float]:
        return self._shown(MIN_SETPOINT_C), self._shown(MAX_SETPOINT_C)

    @property
    def alarm(self) -> bool:
        return self._air.alarm

    def temperature(self) -> float:
        """A reading of the air."""
        air_c = self._air.temperature_c(self._emulator.now_s)
        return self._shown(self._emulator.sensor.read("air", air_c, 0.04, 0.01))

    def aim(self, setpoint: float) -> bool:
        """Take a setpoint, unless it is out of range."""
        low, high = self.range
        if not low <= setpoint <= high:
            return False
        self._setpoint_c = (setpoint - 32) * 5 / 9 if self.fahrenheit else setpoint
        self.run(self.running)
        return True

    def run(self, running: bool) -> None:
        self.running = running
        self._air.steer(self._setpoint_c if running else None, self._emulator.now_s)

    def _shown(self, temperature_c: float) -> float:
        return temperature_c * 9 / 5 + 32 if self.fahrenheit else temperature_c
