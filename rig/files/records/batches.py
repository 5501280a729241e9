"""Rows as named arrays, and the bookkeeping for streaming them."""

from collections import Counter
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
    """The rows that were left out: how many for each reason, and the first of them."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._firsts: dict[str, str] = {}

    @property
    def total(self) -> int:
        """How many rows in all."""
        return self._counts.total()

    def add(self, reason: str, lines: Sequence[int] | Array, example: str = "") -> None:
        """Count these lines. `example` is what is wrong on the first."""
        if len(lines):
            self._counts[reason] += len(lines)
            self._firsts.setdefault(reason, f"line {int(lines[0])}{': ' * bool(example)}{example}")

    def notes(self) -> list[str]:
        """A sentence for each reason."""
        return [
            f"Left out 1 row {reason}, on {self._firsts[reason]}."
            if count == 1
            else f"Left out {count} rows {reason}, the first on {self._firsts[reason]}."
            for reason, count in self._counts.items()
        ]
