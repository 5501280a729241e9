"""What can go wrong with an instrument. Each message names the instrument and the cause."""


class InstrumentError(Exception):
    """The instrument refused a command, reports a fault, or is not in the state it was put in."""


class LinkError(InstrumentError):
    """No usable reply: silence, a lost connection, garbage or an overflow. A retry may succeed."""


class WrongInstrumentError(InstrumentError):
    """Something else than the bench file names answers at that address."""


class AddressError(ValueError):
    """A resource that cannot be opened as written, such as a template's placeholder."""
