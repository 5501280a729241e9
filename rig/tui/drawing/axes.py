"""Round numbers for the sides of a plot."""

import math
from typing import NamedTuple

from rig.text import duration

LABEL_WIDTH = 6
_MINUTE, _HOUR, _DAY = 60, 3600, 86400
_TIME_STEPS_S = (
    *(1, 2, 5, 10, 15, 30),
    *(n * _MINUTE for n in (1, 2, 5, 10, 15, 30)),
    *(n * _HOUR for n in (1, 2, 3, 6, 12)),
    *(n * _DAY for n in (1, 2, 5, 10, 20, 50, 100)),
)


class Axis(NamedTuple):
    """A range, and labels at values within it."""

    low: float
    high: float
    ticks: dict[float, str]


def linear_axis(low: float, high: float, labels: int, least_span: float) -> Axis:
    """An axis that holds `low` to `high`, and never magnifies less than `least_span` of noise."""
    least_span = max(least_span, 0.002 * max(abs(low), abs(high)))
    if (lacking := least_span - (high - low)) > 0:
        low, high = low - lacking / 2, high + lacking / 2
    power = 10.0 ** math.ceil(math.log10(high - low))
    for step in (power * factor for factor in (1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01)):
        # Ends that move in fifths of a step keep a live plot from twitching.
        first, last = math.floor(5 * low / step + 1e-9), math.ceil(5 * high / step - 1e-9)
        values = [n * step for n in range(math.ceil(first / 5), last // 5 + 1)]
        if len(values) >= labels:
            break
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    ticks = {value: _label(value, decimals) for value in values}
    return Axis(first * step / 5, last * step / 5, ticks)


def _label(value: float, decimals: int) -> str:
    text = f"{value:.{decimals}f}"
    return text if len(text) <= LABEL_WIDTH else f"{value:.0e}".replace("e+", "e")


def log_axis(low: float, high: float, labels: int) -> Axis:
    """An axis of whole decades, for values that are already logarithms."""
    first = math.floor(low)
    last = max(math.ceil(high), first + 1)
    stride = max(1, (last - first) // labels)
    ticks = {
        float(power): f"{10.0**power:g}" if -3 <= power <= 4 else f"1e{power}"
        for power in range(first, last + 1, stride)
    }
    return Axis(first, last, ticks)


def time_axis(start_s: float, end_s: float, width: int) -> Axis:
    """Test time, labelled as closely as that many characters allow."""
    for step_s in _TIME_STEPS_S:
        spacing = width * step_s / (end_s - start_s)
        if spacing >= len(_time_label(end_s // step_s * step_s, step_s, end_s)) + 6:
            break
    times_s = range(math.ceil(start_s / step_s) * step_s, math.floor(end_s) + 1, step_s)
    return Axis(start_s, end_s, {t: _time_label(t, step_s, end_s) for t in times_s})


def _time_label(time_s: float, step_s: int, end_s: float) -> str:
    if step_s >= _DAY:
        return f"{time_s / _DAY:.0f} d"
    if step_s >= _HOUR and end_s < 3 * _DAY:
        return f"{time_s / _HOUR:.0f} h"
    return duration(time_s)
