"""Links that carry lines of text. Replies are parsed strictly, as no checksum guards them."""

import re

from drivers.errors import InstrumentError
from drivers.link import Framing, Link
from drivers.settings import LinkSettings
from drivers.wiring import Wiring

NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
# SCPI sends 9.9E37 for an overflow, and 9.91E37 for "not a number".
OVERFLOW = 9e37

_QUANTITY = re.compile(rf" *({NUMBER}) *([A-Za-z]*) *")
_FLAGS = {"1": True, "ON": True, "0": False, "OFF": False}


def ends_at_line_feed(data: bytes) -> int:
    """The framing of replies that end in LF or CR LF."""
    return data.find(b"\n") + 1


class TextLink(Link):
    """`terminator` ends each command."""

    def __init__(
        self,
        settings: LinkSettings,
        wiring: Wiring,
        pause_s: float = 0.0,
        terminator: str = "\n",
        framing: Framing = ends_at_line_feed,
    ) -> None:
        super().__init__(settings, wiring, pause_s)
        self._terminator = terminator
        self._framing = framing

    def send(self, command: str, pause_s: float | None = None, *, urgent: bool = False) -> None:
        """Send a command that gets no reply."""
        self.write((command + self._terminator).encode("ascii"), pause_s, urgent=urgent)

    def ask(self, query: str, pause_s: float | None = None) -> str:
        """Send a query and return its reply, which is printable and not empty."""
        message = (query + self._terminator).encode("ascii")
        return self.text(self.exchange(message, self._framing, pause_s))

    def text(self, reply: bytes) -> str:
        """Decode a reply."""
        text = reply.decode("latin-1").strip("\r\n ")
        if not text:
            raise self.reject(reply, "an empty reply")
        if not (text.isascii() and text.isprintable()):
            raise self.reject(reply, "a garbled reply")
        return text

    def fields(self, reply: str, count: int, separator: str = ",") -> list[str]:
        """Split a reply that must have exactly `count` fields."""
        fields = reply.split(separator)
        if len(fields) != count:
            raise self.reject(reply, f"a reply that is not {count} values")
        return fields

    def number(self, field: str, unit: str = "") -> float:
        """Read a finite number, which `unit` may follow."""
        found = _QUANTITY.fullmatch(field)
        if not found or found[2] not in ("", unit):
            raise self.reject(field, "a reply that is not a number")
        value = float(found[1])
        if abs(value) >= OVERFLOW:
            raise self.reject(field, "an overflow")
        return value

    def bits(self, field: str) -> int:
        """Read a status word, which some instruments print as a float."""
        value = self.number(field)
        if value < 0 or not value.is_integer():
            raise self.reject(field, "a reply that is not a status")
        return int(value)

    def flag(self, field: str) -> bool:
        """Read 1, 0, ON or OFF."""
        value = _FLAGS.get(field.strip().upper())
        if value is None:
            raise self.reject(field, "a reply that is neither on nor off")
        return value

    def identity_matching(self, pattern: str, query: str = "*IDN?") -> str:
        """Ask for the identity, in which the regular expression must be found."""
        identity = self.ask(query)
        if not re.search(pattern, identity, re.IGNORECASE):
            raise self.stranger(identity)
        return identity

    def expect(
        self, query: str, wanted: bool | float | str, tolerance: float = 0.0, unit: str = ""
    ) -> None:
        """Read a setting back."""
        self.compare(query, self.ask(query), wanted, tolerance, unit)

    def compare(
        self, query: str, reply: str, wanted: bool | float | str, tolerance: float, unit: str = ""
    ) -> None:
        """Raise unless the reply shows what is wanted. A wanted text need only begin it."""
        if isinstance(wanted, bool):
            held = self.flag(reply) == wanted
        elif isinstance(wanted, str):
            held = reply.strip('"').upper().startswith(wanted)
        else:
            held = abs(self.number(reply, unit) - wanted) <= tolerance + 1e-6 * abs(wanted)
        if not held:
            raise self.not_held(query, reply, wanted)

    def not_held(self, query: str, reply: str, wanted: object) -> InstrumentError:
        """The error for a setting that reads back wrong. The command may have been lost."""
        return self.reject(reply, f"{query} should read back as {wanted}, but gave")
