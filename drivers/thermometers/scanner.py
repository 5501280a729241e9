"""What scanning multimeters share."""

import re
from abc import abstractmethod
from collections.abc import Sequence

from drivers.instruments import Thermometer
from drivers.linked import Linked, plausible
from drivers.scpi import ScpiLink
from drivers.text import NUMBER

_NUMBER = re.compile(NUMBER)


class ScanningThermometer(Linked, Thermometer):
    """Sets its inputs up before the first reading, and again after any loss of contact."""

    link: ScpiLink

    def __init__(self, link: ScpiLink, inputs: Sequence[str]) -> None:
        super().__init__(link)
        self._inputs = inputs
        self._configured_at: int | None = None

    @abstractmethod
    def _configure(self) -> None:
        """Make every input a thermometer in °C that notices an open lead."""

    @abstractmethod
    def _scan(self) -> list[str]:
        """One field for each input, in order."""

    def read(self) -> dict[str, float | None]:
        link = self.link
        link.ensure_connected()
        if self._configured_at != link.handshakes:
            link.discard_errors()
            self._configure()
            link.check_errors()
            self._configured_at = link.handshakes
        return dict(zip(self._inputs, map(self._temperature, self._scan()), strict=True))

    def _temperature(self, field: str) -> float | None:
        if not _NUMBER.fullmatch(field):
            raise self.link.reject(field, "a reply that is not a temperature")
        return plausible(float(field))
