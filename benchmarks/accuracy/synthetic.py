"""Records of simulated cells, whose true values are known."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy.common import as_samples, with_noise
from drivers.sim import CellPhysics, Drive
from estimators import CellInfo, OcvCurve, Sample
from profiles import parse_plan
from rig.analysis.scoring import Array
from rig.files.plan import load_table

_NOISE_OCV_V = (3.0, 3.45, 3.55, 3.61, 3.65, 3.7, 3.79, 3.88, 3.97, 4.07, 4.18)
NOISE_CELL = CellInfo(2.5, OcvCurve(np.linspace(0, 1, 11), _NOISE_OCV_V), soc0=0.9)
NOISE_V = NOISE_A = 0.004


class Record(NamedTuple):
    """Samples at 1 Hz, and the truth at each."""

    samples: list[Sample]
    soc: Array
    circuit: Array | None = None
    """Columns of R0, R1 and C1."""
    temperature_c: Array | None = None


def profile_a(name: str, peak_a: float, times: int) -> Array:
    """A built-in profile's current in each second."""
    (step,) = parse_plan(f"Play {name} at {peak_a} A", "benchmark", load_table).body
    seconds = range(round(step.profile.duration_s))
    return np.tile([step.profile.mean(second, second + 1) for second in seconds], times)


def one_pair_voltage(cell: CellInfo, soc: Array, current_a: Array, circuit: Array) -> Array:
    """The exact voltage, at 1 Hz, of a circuit whose values change from second to second."""
    pair_v, voltages_v = 0.0, []
    for each_soc, amperes, (r0, r1, c1) in zip(
        soc.tolist(), current_a.tolist(), circuit.tolist(), strict=True
    ):
        pair_v += math.expm1(-1 / (r1 * c1)) * (pair_v - r1 * amperes)
        voltages_v.append(cell.ocv.voltage(each_soc) + r0 * amperes + pair_v)
    return np.array(voltages_v)


def noise_record(seed: int) -> Record:
    """The co-estimation paper's test: UDDS on a one-pair cell, with noise on both signals."""
    current_a = np.r_[0.0, profile_a("UDDS", 7.5, times=4)]
    soc = NOISE_CELL.soc0 + np.cumsum(current_a) / (3600 * NOISE_CELL.capacity_ah)
    circuit = np.c_[np.full(len(soc), 0.03), 0.015 + 0.015 * (1 - soc), 1500 + 1000 * soc]
    voltage_v = one_pair_voltage(NOISE_CELL, soc, current_a, circuit)
    clean = as_samples(np.arange(float(len(soc))), current_a, voltage_v)
    return Record(with_noise(clean, NOISE_A, NOISE_V, seed), soc, circuit)


def drive(cell: CellPhysics, current_a: Array, air_c: Iterable[float]) -> Record:
    """Play a current into a simulated cell, from rest. The readings are exact."""
    current_a = np.r_[0.0, current_a]
    truth = []
    for amperes, each_c in zip(current_a.tolist(), air_c, strict=False):
        voltage_v, _ = cell.advance(Drive(amperes), 1.0, each_c)
        truth.append((voltage_v, cell.soc, cell.temperature_c))
    voltage_v, soc, temperature_c = np.array(truth).T
    samples = as_samples(np.arange(float(len(soc))), current_a, voltage_v)
    return Record(samples, soc, temperature_c=temperature_c)
