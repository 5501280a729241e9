"""The usual causes of a link that does not work."""

import socket

from drivers import InstrumentError, LinkError, LinkSettings
from drivers.address import Medium

_NO_VISA = (
    "No VISA library can reach this resource. For GPIB install NI-VISA or Keysight IO Libraries. "
    'For USB install one of those, or pyusb with visa_library = "@py".'
)


def advise(error: InstrumentError, settings: LinkSettings) -> str:
    """What to try. Empty if the error has said it all."""
    if not isinstance(error, LinkError):
        return ""
    message, medium = str(error), settings.address.medium
    if "cannot open" in message:
        return _about_opening(message.lower(), error.__cause__, medium)
    serial = f"{settings.baud_rate} baud, {settings.serial_format}"
    if "unfinished" in message:
        return (
            "A reply began and did not end: the instrument's terminator is not the one expected. "
            "Set it to LF or CR LF at the panel."
            + f" A wrong baud rate also looks so; the bench has {serial}."
            * (medium is Medium.SERIAL)
        )
    if "no reply" in message and medium is Medium.SERIAL:
        return (
            f"Check that the instrument is on and set to {serial} (the keys baud_rate and "
            "serial_format), its terminator, its Modbus or line address if it has one, and "
            "whether it needs a null-modem cable."
        )
    if "no reply" in message or ": lost " in message:
        return (
            "The connection opened, but nothing answers. Check that this is the instrument's "
            "command port, that the driver is the right one for its terminator and protocol, and "
            "that no other program is connected: many instruments serve only one."
        )
    if medium is Medium.SERIAL:
        return f"Garbage usually means a wrong baud rate or parity. The bench has {serial}."
    return "Check that the driver is the right one for this instrument."


def _about_opening(message: str, cause: BaseException | None, medium: Medium) -> str:
    if "visa:" in message:
        lacking = ("librar", "install", "wrapper", "backend", "implementation", "no module")
        if any(word in message for word in lacking):
            return _NO_VISA
        return "Check the resource name, the cable, and that the instrument is on."
    if isinstance(cause, socket.gaierror):
        return "The host name is not known. Check its spelling, or give the IP address."
    if "refused" in message and "settings" not in message:
        return (
            "The host is there, and nothing listens on that port. Check the port number, that "
            "remote control is enabled, and that no other program is connected."
        )
    if medium is not Medium.SERIAL:
        return "Check that the instrument is on, its IP address, the cable and any firewall."
    if "permission denied" in message:
        return (
            "You have no permission for this port. Join the group that owns it, often with "
            "`sudo usermod -aG dialout $USER`, and log in again."
        )
    if "access is denied" in message or "busy" in message:
        return "Another program has this port open. Close it."
    return (
        "Check the port's name and its cable. `python -m serial.tools.list_ports` lists the "
        "ports of this PC."
    )
