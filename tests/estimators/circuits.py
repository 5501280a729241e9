"""A cell whose voltage is known in closed form, to test the estimators against."""

import math
from dataclasses import dataclass

import numpy as np

from estimators import CellInfo, OcvCurve, Sample, create


@dataclass
class TrueCell:
    """One RC pair and a straight OCV line. Its resistances scale with its size."""

    capacity_ah: float = 2.0
    soc: float = 0.6
    tau_s: float = 20.0
    volts_per_soc: float = 0.8
    time_s: float = 0.0
    pair_v: float = 0.0

    def __post_init__(self):
        self.r0_ohm, self.r1_ohm = 0.1 / self.capacity_ah, 0.05 / self.capacity_ah
        curve = OcvCurve([0, 1], [self.ocv(0), self.ocv(1)])
        self.info = CellInfo(self.capacity_ah, curve, self.soc)

    def ocv(self, soc):
        return 3.7 + self.volts_per_soc * (soc - 0.5)

    def play(self, c_rates, step_s=1.0):
        """The exact samples. `step_s` is one step for all, or one for each."""
        samples = []
        steps_s = np.broadcast_to(step_s, len(c_rates)).tolist()
        for c_rate, step in zip(np.asarray(c_rates, float).tolist(), steps_s, strict=True):
            current_a = c_rate * self.capacity_ah
            settled_v = self.r1_ohm * current_a
            self.pair_v = settled_v + (self.pair_v - settled_v) * math.exp(-step / self.tau_s)
            self.soc += c_rate * step / 3600
            self.time_s += step
            voltage_v = self.ocv(self.soc) + self.r0_ohm * current_a + self.pair_v
            samples.append(Sample(self.time_s, current_a, voltage_v))
        return samples


def varying(count, seed=0, hold=5):
    """C-rates that start at rest, change every few samples and move little net charge."""
    rng = np.random.default_rng(seed)
    levels = rng.uniform(0.2, 1.5, count) * np.repeat((-1) ** np.arange(count), 2)[:count]
    holds = rng.integers(hold, 3 * hold, count, endpoint=True)
    return np.r_[0.0, np.repeat(levels, holds)][:count]


def noisy(samples, noise_a, noise_v, seed=0):
    noise = np.random.default_rng(seed).normal(size=(len(samples), 3)) * (0, noise_a, noise_v)
    return [Sample(*row) for row in (np.array(samples) + noise).tolist()]


def estimates_of(name, cell, samples, **settings):
    return list(map(create(name, cell, settings).update, samples))


def circuit_of(estimate):
    """R0, R1 and τ."""
    return estimate.r0_ohm, estimate.r1_ohm, estimate.r1_ohm * estimate.c1_f


def median_circuit(estimates):
    return tuple(np.median([circuit_of(one) for one in estimates if one.valid], axis=0))


def circuit_from(b0, b1, a):
    """R0, R1 and τ of the regression's coefficients at 1 Hz."""
    return -b1 / a, (b0 + b1 / a) / (1 - a), -1 / math.log(a)
