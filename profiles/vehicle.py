"""The road-load model, which turns a speed trace into the power at a car's battery."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

GRAVITY_M_S2 = 9.81
AIR_DENSITY_KG_M3 = 1.2


@dataclass(frozen=True)
class Vehicle:
    """A car on a level road in still air. The defaults are those of a mid-size electric car."""

    mass_kg: float = 1600.0
    drag_area_m2: float = 0.65
    """The drag coefficient times the frontal area."""
    rolling_resistance: float = 0.01
    efficiency: float = 0.9
    """Between battery and wheels, in either direction."""
    regeneration: float = 0.6
    """The share of braking that the motor does."""
    auxiliary_w: float = 0.0

    def battery_power_w(self, time_s: Sequence[float], speed_m_s: Sequence[float]) -> list[float]:
        """The power between each point and the next. Positive power charges the battery."""
        return [
            self._power_w((before + after) / 2, (after - before) / (end_s - start_s))
            for (start_s, before), (end_s, after) in pairwise(zip(time_s, speed_m_s, strict=True))
        ]

    def _power_w(self, speed_m_s: float, acceleration_m_s2: float) -> float:
        force_n = (
            self.mass_kg * (acceleration_m_s2 + GRAVITY_M_S2 * self.rolling_resistance)
            + AIR_DENSITY_KG_M3 * self.drag_area_m2 * speed_m_s**2 / 2
        )
        wheels_w = force_n * speed_m_s
        share = 1 / self.efficiency if wheels_w > 0 else self.efficiency * self.regeneration
        return 0.0 - wheels_w * share - self.auxiliary_w
