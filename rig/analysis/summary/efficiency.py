"""Coulombic and energy efficiency, which exist only over a round trip.

Charge out over charge in says nothing of a cell that ends fuller or emptier than it began: a first
cycle from half charge would score 200 %, and a pass of a drive cycle 600 %.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from rig.store import StepKind, StepTotals

_SAME_VOLTAGE_V = 0.005
_SAME_CURRENT = 0.25
# Two half cycles that start and end alike still differ by a sample or so.
_AS_LONG = 0.998
# On a flat OCV curve the same voltage does not prove the same state of charge.
_PLAUSIBLE = (0.5, 1.1)
# Of the largest step. A cycler's resistance check, say, does not turn a charge into a discharge.
_NEGLIGIBLE = 1e-3


class Efficiency(NamedTuple):
    """Out over in, as fractions, from the start of `first_step` to the end of `last_step`."""

    coulombic: float
    energy: float
    first_step: int
    last_step: int


class Landing(NamedTuple):
    """How a step ended."""

    current_a: float
    voltage_v: float
    last_change_v: float
    """Over its last sample, which is how far it can have overshot a voltage limit."""


def round_trips(steps: Sequence[StepTotals], landings: Sequence[Landing]) -> list[Efficiency]:
    """A round trip for each charge or discharge that ended where the one before it had."""
    net_ah = [step.charge_ah - step.discharge_ah for step in steps]
    least_ah = _NEGLIGIBLE * max(map(abs, net_ah), default=0.0)
    loaded = [
        index
        for index, step in enumerate(steps)
        if abs(net_ah[index]) > least_ah and step.step.kind not in (StepKind.REST, StepKind.SOAK)
    ]
    turns = [max(half) for _, half in groupby(loaded, key=lambda index: net_ah[index] > 0)]
    spans = [
        (start + 1, end + 1)
        for start, end in zip(turns, turns[2:], strict=False)
        if _same_state(landings[start], landings[end])
    ]
    if spans and spans[0][0] == turns[0] + 1:
        # The first half cycle began no nearer to its end than the next one like it: so from empty,
        # say. That is the first-cycle efficiency, with its loss to formation.
        first_ah = sum(net_ah[: turns[0] + 1])
        if first_ah / sum(net_ah[turns[1] + 1 : turns[2] + 1]) >= _AS_LONG:
            spans.insert(0, (0, turns[1] + 1))
    return [trip for start, end in spans if (trip := _efficiency(steps[start:end]))]


def _same_state(start: Landing, end: Landing) -> bool:
    overshoot_v = max(abs(start.last_change_v), abs(end.last_change_v))
    same_current = abs(start.current_a - end.current_a) <= _SAME_CURRENT * abs(start.current_a)
    return same_current and abs(start.voltage_v - end.voltage_v) <= _SAME_VOLTAGE_V + overshoot_v


def _efficiency(steps: Sequence[StepTotals]) -> Efficiency | None:
    coulombic = sum(step.discharge_ah for step in steps) / sum(step.charge_ah for step in steps)
    charge_wh = sum(step.charge_wh for step in steps)
    if charge_wh <= 0 or not _PLAUSIBLE[0] <= coulombic <= _PLAUSIBLE[1]:
        return None
    energy = sum(step.discharge_wh for step in steps) / charge_wh
    return Efficiency(coulombic, energy, steps[0].step.number, steps[-1].step.number)
