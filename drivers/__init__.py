"""Cyclers, chambers and thermometers, and the links that reach them."""

from drivers.errors import AddressError, InstrumentError, LinkError, WrongInstrumentError

__all__ = ["AddressError", "InstrumentError", "LinkError", "WrongInstrumentError"]
