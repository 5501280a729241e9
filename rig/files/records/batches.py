"""Rows as named arrays, and the bookkeeping for streaming them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig.files.tables.numbers import Array

Batch = dict[str, Array]
Mask = NDArray[np.bool_]


def select(batch: Batch, rows: Mask | slice) -> Batch:
    """Some of the rows."""
    return {name: values[rows] for name, values in batch.items()}


class Previous:
    """Gives each value's predecessor, across batches. The very first value is its own."""

    def __init__(self) -> None:
        self._last: Array | None = None

    def __call__(self, values: Array) -> Array:
        before = np.concatenate([values[:1] if self._last is None else self._last, values[:-1]])
        self._last = values[-1:]
        return before


class Filled:
    """Replaces each NaN by the latest number, across batches."""

    def __init__(self, start: float = 0.0) -> None:
        self._last = start

    def __call__(self, values: Array) -> Array:
        padded = np.concatenate([[self._last], values])
        latest = np.maximum.accumulate(np.where(np.isnan(padded), 0, np.arange(len(padded))))
        self._last = padded[latest[-1]]
        return padded[latest[1:]]


class Total:
    """A running sum across batches."""

    def __init__(self) -> None:
        self.value = 0.0

    def __call__(self, increments: NDArray[Any]) -> Array:
        sums: Array = np.cumsum(np.concatenate([[self.value], increments]))[1:]
        self.value = float(sums[-1])
        return sums


class LeftOut:
    """The rows that were left out: how many for each reason, and the first lines."""

    def __init__(self) -> None:
        self.counts: dict[str, int] = {}
        self._lines: dict[str, list[int]] = {}

    @property
    def total(self) -> int:
        """How many rows in all."""
        return sum(self.counts.values())

    def add(self, reason: str, lines: Sequence[int] | Array) -> None:
        """Count these lines."""
        if len(lines):
            self.counts[reason] = self.counts.get(reason, 0) + len(lines)
            self._lines[reason] = [*self._lines.get(reason, []), *map(int, lines[:3])][:3]

    def notes(self) -> list[str]:
        """A sentence for each reason."""
        return [
            f"Left out {count} row{'s' * (count > 1)} {reason} (line{'s' * (count > 1)} "
            f"{', '.join(map(str, self._lines[reason]))}{', ...' * (count > 3)})."
            for reason, count in self.counts.items()
        ]
