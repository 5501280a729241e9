"""A text link to an instrument with a SCPI error queue."""

import re

from drivers.errors import InstrumentError
from drivers.text import TextLink

# An empty queue is worded in many ways, so only the leading integer counts.
_ERROR_CODE = re.compile(r" *([+-]?[0-9]{1,6})(?:[, ]|$)")


class ScpiLink(TextLink):
    """Adds settings that are read back, and the instrument's own words for a refusal."""

    has_error_queue = True

    def program(
        self,
        header: str,
        value: bool | float | str,
        tolerance: float = 0.0,
        unit: str = "",
    ) -> None:
        """Send `header value`, and check that `header?` then gives that value."""
        if isinstance(value, bool):
            self.send(f"{header} {'ON' if value else 'OFF'}")
        else:
            self.send(f"{header} {value if isinstance(value, str) else decimal(value)}")
        self.expect(f"{header}?", value, tolerance, unit)

    def is_error(self, entry: str) -> bool:
        """Whether a reply to `SYST:ERR?` reports an error."""
        code = _ERROR_CODE.match(entry)
        if not code:
            raise self.reject(entry, "a reply that is not an error code")
        return int(code[1]) != 0

    def check_errors(self) -> None:
        """Raise the oldest error in the queue, if there is one."""
        entry = self.ask(":SYST:ERR?")
        if self.is_error(entry):
            raise self.fault(f"the instrument reports {entry}")

    def not_held(self, query: str, reply: str, wanted: object) -> InstrumentError:
        if self.has_error_queue and self.is_error(entry := self.ask(":SYST:ERR?")):
            return self.fault(f"{query} gives {reply}, not {wanted}: it reports {entry}")
        return super().not_held(query, reply, wanted)


def decimal(value: float) -> str:
    """A number without an exponent, which not every instrument reads."""
    return f"{value + 0.0:.9f}".rstrip("0").rstrip(".")


def named_bits(status: int, names: dict[int, str]) -> str:
    """The names of those bits that are set, joined for a message."""
    return ", ".join(name for bit, name in names.items() if status & bit)
