"""What a bench file says, and the drivers that it calls for."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Self, TextIO

from pydantic import Field, SerializeAsAny, field_validator, model_validator

from drivers.address import is_placeholder
from drivers.clock import Clock
from drivers.errors import AddressError
from drivers.instruments import Chamber, Cycler, Thermometer
from drivers.registry import BUILT_IN, driver_name, read_settings
from drivers.settings import (
    ChamberSettings,
    CyclerSettings,
    Settings,
    Table,
    ThermometerSettings,
    mistake_at,
)
from drivers.wiring import Links, Wiring, place_of

ChannelName = Annotated[str, Field(pattern=r"^[\w-]{1,32}$")]


class ChannelSettings(Table):
    """The instruments of one cell."""

    cycler: SerializeAsAny[CyclerSettings]
    thermometer: SerializeAsAny[ThermometerSettings] | None = None

    @field_validator("cycler", mode="before")
    @classmethod
    def _read_cycler(cls, table: object) -> object:
        name = driver_name(table) if isinstance(table, dict) else ""
        halves = [half for half in ("supply", "load") if name in BUILT_IN[half]]
        if len(halves) > 1:
            raise mistake_at(
                "driver",
                f'{name!r} may be a supply or a load. Write driver = "supply-load", and put '
                "these keys in a table below it, named supply or load.",
            )
        if halves:
            table = {"driver": "supply-load", halves[0]: table}
        return read_settings("cycler", CyclerSettings, table)

    @field_validator("thermometer", mode="before")
    @classmethod
    def _read_thermometer(cls, table: object) -> object:
        return read_settings("thermometer", ThermometerSettings, table)


@dataclass(frozen=True)
class Scanner:
    """One physical thermometer, and the input that each of its channels uses."""

    place: str
    settings: ThermometerSettings
    inputs: dict[str, str]


class Bench(Table):
    """A bench file."""

    name: str = "bench"
    emulated: bool = False
    """The addresses lead to `cellrig sim`, so sessions are marked as simulated."""
    chamber: SerializeAsAny[ChamberSettings] | None = None
    channels: Annotated[dict[ChannelName, ChannelSettings], Field(min_length=1)]
    notify: Annotated[tuple[str, ...], Field(repr=False)] = ()
    """Apprise URLs, which may hold secrets."""

    @field_validator("chamber", mode="before")
    @classmethod
    def _read_chamber(cls, table: object) -> object:
        return read_settings("chamber", ChamberSettings, table)

    @field_validator("notify", mode="before")
    @classmethod
    def _one_or_several(cls, urls: object) -> object:
        return (urls,) if isinstance(urls, str) else urls

    @model_validator(mode="after")
    def _no_shared_address(self) -> Self:
        holders: dict[str, str] = {}
        for place, settings in self.instruments():
            for resource in settings.resources():
                if resource in holders and not is_placeholder(resource):
                    raise ValueError(
                        f"the {holders[resource]} and the {place} are both at {resource}. Only "
                        "thermometers whose tables differ in nothing but `input` share an address"
                    )
                holders[resource] = place
        return self

    def scanners(self) -> list[Scanner]:
        """The physical thermometers."""
        found: dict[tuple[tuple[str, ...], str], Scanner] = {}
        for channel, settings in self.channels.items():
            if table := settings.thermometer:
                key = (table.resources(), table.model_dump_json(exclude={"input", "resource"}))
                first = Scanner(place_of(channel, "thermometer"), table, {})
                found.setdefault(key, first).inputs[channel] = table.input
        return list(found.values())

    def instruments(self) -> Iterator[tuple[str, Settings]]:
        """Each physical instrument's place and settings."""
        for channel, settings in self.channels.items():
            yield place_of(channel, "cycler"), settings.cycler
        if self.chamber:
            yield "chamber", self.chamber
        for scanner in self.scanners():
            yield scanner.place, scanner.settings

    def refuse_placeholders(self) -> None:
        """Raise `AddressError` if an address is still a template's."""
        for place, settings in self.instruments():
            for resource in filter(is_placeholder, settings.resources()):
                raise AddressError(
                    f"The resource of the {place}, {resource!r}, is a placeholder. Put the "
                    "instrument's address in the bench file, or simulate the bench with --sim."
                )


@dataclass(frozen=True)
class Instruments:
    """A bench's drivers. Each thermometer comes with the input of each channel that it serves."""

    cyclers: dict[str, Cycler]
    chamber: Chamber | None
    thermometers: list[tuple[Thermometer, dict[str, str]]]

    def close(self) -> None:
        """Release every link. Changes no output."""
        thermometers = [thermometer for thermometer, _ in self.thermometers]
        for instrument in (*self.cyclers.values(), self.chamber, *thermometers):
            if instrument is not None:
                instrument.close()


def assemble(
    bench: Bench, clock: Clock, links: Links | None = None, wire_log: TextIO | None = None
) -> Instruments:
    """Make a bench's drivers, touching no hardware. `links` stand in for its addresses."""

    def wiring(place: str) -> Wiring:
        return Wiring(place, clock, links, wire_log)

    return Instruments(
        cyclers={
            channel: settings.cycler.build(wiring(place_of(channel, "cycler")))
            for channel, settings in bench.channels.items()
        },
        chamber=bench.chamber.build(wiring("chamber")) if bench.chamber else None,
        thermometers=[
            (
                scanner.settings.build(wiring(scanner.place), sorted({*scanner.inputs.values()})),
                scanner.inputs,
            )
            for scanner in bench.scanners()
        ],
    )
