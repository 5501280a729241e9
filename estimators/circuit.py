"""The equivalent circuit with its values frozen, which runs on current alone."""

import math
from dataclasses import dataclass

from estimators.ocv import OcvCurve

_MAX_TAU_S = 3600.0
MAX_R1_OVER_R0 = 10.0


def is_physical(r0_ohm: float, r1_ohm: float, tau_s: float) -> bool:
    """Whether a cell could have these values."""
    return 1e-3 * r0_ohm < r1_ohm < MAX_R1_OVER_R0 * r0_ohm and 0.0 < tau_s < _MAX_TAU_S


def bend_shape(c_rate: float) -> float:
    """How a resistance that falls with the current varies: 1/2 at rest, 0 at 1C, down to -1/2."""
    return 1.0 / (1.0 + abs(c_rate)) - 0.5


@dataclass(slots=True)
class Pair:
    """A resistor and a capacitor in parallel, and the voltage across them."""

    r_ohm: float
    tau_s: float
    voltage_v: float


@dataclass(slots=True)
class Circuit:
    """v = OCV + R0·i + the pairs' voltages, from the moment at which an estimator was frozen."""

    r0_ohm: float
    pairs: list[Pair]
    offset_v: float
    """The OCV, or with a curve what is added to it."""
    curve: OcvCurve | None = None
    soc: float = 0.0
    soc_per_coulomb: float = 0.0
    branch: float = 0.0
    volts_per_coulomb: float = 0.0
    """The OCV's slope, where there is no curve."""
    bend_ohm: float = 0.0
    lag: float = 0.0
    current_a: float = 0.0

    def step(self, step_s: float, current_a: float) -> float:
        """Hold a current for a time, and return the voltage at its end."""
        held_a = current_a + self.lag * (self.current_a - current_a)
        self.current_a = current_a
        self.offset_v += self.volts_per_coulomb * held_a * step_s
        voltage_v = self.offset_v + self.r0_ohm * held_a
        for pair in self.pairs:
            settled_v = pair.r_ohm * held_a
            pair.voltage_v += math.expm1(-step_s / pair.tau_s) * (pair.voltage_v - settled_v)
            voltage_v += pair.voltage_v
        if self.bend_ohm:
            voltage_v += self.bend_ohm * bend_shape(3600.0 * self.soc_per_coulomb * held_a) * held_a
        if self.curve is not None:
            self.soc = min(max(self.soc + self.soc_per_coulomb * held_a * step_s, 0.0), 1.0)
            voltage_v += self.curve.voltage(self.soc, self.branch)
        return voltage_v
