"""A parsed plan: plain data that the engine performs. Positive values charge the cell."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from profiles.waveform import Mode, Profile, Table

DEFAULT_PERIOD_S = 1.0


class Quantity(StrEnum):
    """What an ending watches."""

    TIME = "s"
    """Since the step or loop began, pauses left out."""
    VOLTAGE = "V"
    CURRENT = "A"
    """Its magnitude."""
    C_RATE = "C"
    """Its magnitude."""
    CHARGE = "Ah"
    """The magnitude of the net charge since the step or loop began."""
    ENERGY = "Wh"
    """The magnitude of the net energy since the step or loop began."""
    SOC = "SOC"
    """From 0 to 1."""
    TEMPERATURE = "degC"
    HEALTH = "% capacity"
    """The latest full discharge as a fraction of the first one, from 0 to 1."""
    CAPACITY = "Ah capacity"
    """The latest full discharge."""


@dataclass(frozen=True)
class Ending:
    """Met once `quantity` has risen (or fallen) to `value`."""

    quantity: Quantity
    value: float
    rising: bool


@dataclass(frozen=True, kw_only=True)
class Line:
    """Where a step stands in its file, and what it says."""

    line: int
    text: str


@dataclass(frozen=True, kw_only=True)
class SampledStep(Line):
    """A step, with the sample period in force at its line."""

    period_s: float = DEFAULT_PERIOD_S


@dataclass(frozen=True, kw_only=True)
class Constant(SampledStep):
    """Rest, or one setpoint, until any of the endings. A resistance that discharges is negative."""

    mode: Mode
    value: float
    endings: tuple[Ending, ...]


@dataclass(frozen=True, kw_only=True)
class Play(SampledStep):
    """A scaled profile: once without endings, else over and over until one is met."""

    profile: Profile
    endings: tuple[Ending, ...] = ()


@dataclass(frozen=True, kw_only=True)
class SetChamber(SampledStep):
    """Give the chamber a new target, and go on without waiting for it to get there."""

    temperature_c: float


@dataclass(frozen=True, kw_only=True)
class Soak(SampledStep):
    """Rest until the temperature has stayed near the chamber's target for `duration_s`."""

    duration_s: float
    tolerance_c: float = 1.0
    timeout_s: float = 4 * 3600.0
    """How long beyond `duration_s` it may take before the soak fails."""


Step = Constant | Play | SetChamber | Soak


@dataclass(frozen=True, kw_only=True)
class Repeat(Line):
    """A loop that ends after `times` passes or at any of the endings, whichever comes first."""

    body: tuple["Step | Repeat", ...]
    times: int | None = None
    endings: tuple[Ending, ...] = ()


@dataclass(frozen=True)
class Plan:
    """A test, with all that is needed to parse it again."""

    name: str
    text: str
    body: tuple[Step | Repeat, ...]
    tables: Mapping[str, Table] = field(default_factory=dict)
    """The user's tables, by the names that the plan gives them."""
    stop_on: frozenset[str] = frozenset()
    """Estimator alarms that end the test: `windup`, `residual-jump`, `r0-rise`."""
    r0_rise: float | None = None
    """The fraction by which R0 may rise before its alarm, if the plan sets one."""
    warnings: tuple[str, ...] = ()
    """Lines that are valid but may not do what their writer meant. Show them before a run."""

    def walk(self) -> Iterator[tuple[Step | Repeat, tuple[Repeat, ...]]]:
        """Each step and loop once, in the file's order, with the loops around it."""
        return _walk(self.body, ())


def _walk(
    body: tuple[Step | Repeat, ...], loops: tuple[Repeat, ...]
) -> Iterator[tuple[Step | Repeat, tuple[Repeat, ...]]]:
    for item in body:
        yield item, loops
        if isinstance(item, Repeat):
            yield from _walk(item.body, (*loops, item))
