"""Commands that a bench file supplies, for the `scpi` drivers."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from drivers.scpi import ScpiLink, decimal
from drivers.settings import LinkSettings
from drivers.wiring import Wiring

# Not str.format, which would let a bench file reach into Python objects.
PLACEHOLDER = re.compile(r"\{(?:value)?(?::\.([0-9])f)?\}")
TERMINATORS = {"LF": "\n", "CR": "\r", "CRLF": "\r\n"}


def _one_line(command: str) -> str:
    if not (command.strip() and command.isascii() and command.isprintable()):
        raise ValueError("a command is one line of plain ASCII")
    return command.strip()


def _one_placeholder(command: str) -> str:
    if len(PLACEHOLDER.findall(command)) != 1:
        raise ValueError("mark where the number goes with {value}, or {value:.3f} for 3 decimals")
    return command


Command = Annotated[str, AfterValidator(_one_line)]
Template = Annotated[Command, AfterValidator(_one_placeholder)]


def fill(template: str, value: float) -> str:
    """The command that sets this value."""
    return PLACEHOLDER.sub(
        lambda mark: f"{value:.{mark[1]}f}" if mark[1] else decimal(round(value, 4)), template
    )


def rounding(template: str) -> float:
    """The step in which a template writes its number."""
    mark = PLACEHOLDER.search(template)
    return 10.0 ** -int(mark[1] if mark and mark[1] else 4)


class CommandedSettings(LinkSettings):
    """The keys that every `scpi` table has."""

    identify: Command = "*IDN?"
    identity: Annotated[str, Field(pattern="^[ -~]*$")] = ""
    """Text that the reply to `identify` must contain, in any letter case."""
    setup: tuple[Command, ...] = ()
    """Sent once before a test, such as "SYST:REM"."""
    error_queue: bool = False
    """Whether to ask `SYST:ERR?` after `setup`, and when a setting reads back wrong."""
    terminator: Literal["LF", "CR", "CRLF"] = "LF"
    pause_s: Annotated[float, Field(ge=0, le=2)] = 0.0


class CommandedLink(ScpiLink):
    """A link that is described in the bench file."""

    def __init__(self, settings: CommandedSettings, wiring: Wiring) -> None:
        terminator = TERMINATORS[settings.terminator]
        end = terminator[-1].encode()
        super().__init__(
            settings, wiring, settings.pause_s, terminator, lambda data: data.find(end) + 1
        )
        self.has_error_queue = settings.error_queue
        self._table = settings

    def identify_as_described(self) -> str:
        return self.identity_matching(re.escape(self._table.identity), self._table.identify)

    def set_up(self) -> None:
        if self.has_error_queue:
            self.send("*CLS")
        for command in self._table.setup:
            self.send(command)
        if self.has_error_queue:
            self.check_errors()

    def set(self, template: str, query: str, value: float, step: float, unit: str) -> None:
        """Send a setting and read it back, to within a step of the instrument."""
        self.send(fill(template, value))
        self.expect(query, value, max(step, rounding(template)), unit)
