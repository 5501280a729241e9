"""Running an estimator over samples, and writing down what came of it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

import estimators
from estimators import CellInfo, Estimate, Sample
from rig.analysis.scoring import Array, Score, Scorer, is_scored


class Run(NamedTuple):
    """One estimator's estimates of one record."""

    samples: Sequence[Sample]
    estimates: list[Estimate]
    score: Score

    def column(self, field: str) -> Array:
        """One field of every estimate, NaN where there is none."""
        return np.array([getattr(one, field) for one in self.estimates], dtype=float)

    def soc_errors(self, true_soc: Array) -> tuple[float, float]:
        """The SOC's RMS error in points when scored, and how often it is within 3 `soc_sd`."""
        errors = self.column("soc") - true_soc
        elapsed_s = np.array([sample.time_s for sample in self.samples]) - self.samples[0].time_s
        scored = errors[is_scored(elapsed_s, elapsed_s[-1])]
        return 100 * rms(scored), float(np.mean(np.abs(errors) <= 3 * self.column("soc_sd")))


class Target(NamedTuple):
    """One row of the table of targets."""

    case: str
    target: str
    measured: str
    met: bool


class Section(NamedTuple):
    """The targets of some cases, and the table of figures behind them."""

    targets: list[Target]
    title: str
    table: str


def run(
    name: str,
    cell: CellInfo,
    samples: Sequence[Sample],
    settings: Mapping[str, object] | None = None,
) -> Run:
    """Feed a new estimator all the samples."""
    scorer = Scorer(estimators.create(name, cell, settings))
    return Run(samples, scorer.feed(samples), scorer.score())


def as_samples(time_s: Array, current_a: Array, voltage_v: Array) -> list[Sample]:
    """Columns as rows."""
    return list(map(Sample, time_s.tolist(), current_a.tolist(), voltage_v.tolist()))


def with_noise(
    samples: Sequence[Sample], noise_a: float, noise_v: float, seed: int
) -> list[Sample]:
    """The samples, with white Gaussian noise added."""
    noise = np.random.default_rng(seed).normal(size=(len(samples), 3)) * (0.0, noise_a, noise_v)
    return as_samples(*(np.array(samples) + noise).T)


def rms(values: Array) -> float:
    """The root of the mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def milli(value: float | None, digits: int = 2) -> str:
    """Volts as mV, or ohms as mΩ."""
    return "none" if value is None else f"{1e3 * value:.{digits}f}"


def markdown(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table."""
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
