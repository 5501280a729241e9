"""Bytes to and from an instrument. A transport knows no protocol, and fails with `OSError`."""

import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, Protocol

from drivers.address import Address, Medium

if TYPE_CHECKING:
    import serial

_CHUNK_BYTES = 4096


class Transport(Protocol):
    """`write` and `read` are called only between `open` and `close`."""

    def open(self, timeout_s: float) -> None:
        """Connect."""

    def write(self, data: bytes) -> None:
        """Send in one piece, within the timeout given to `open`."""

    def read(self, timeout_s: float) -> bytes:
        """Whatever has arrived, waiting up to `timeout_s` for the first byte. Empty if nothing."""

    def close(self) -> None:
        """Disconnect."""


class SocketTransport:
    """A plain TCP connection."""

    _socket: socket.socket

    def __init__(self, address: Address) -> None:
        self._address = (address.name, address.port)

    def open(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        try:
            self._socket = socket.create_connection(self._address, timeout_s)
        except UnicodeError as error:
            raise OSError(f"{self._address[0]!r} is not a host name") from error
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # No timeout bounds a name's look-up, so a reconnection must not need one.
        self._address = self._socket.getpeername()[:2]

    def write(self, data: bytes) -> None:
        self._socket.settimeout(self._timeout_s)
        self._socket.sendall(data)

    def read(self, timeout_s: float) -> bytes:
        self._socket.settimeout(timeout_s)
        try:
            data = self._socket.recv(_CHUNK_BYTES)
        except (TimeoutError, BlockingIOError):
            return b""
        if not data:
            raise ConnectionResetError("the instrument closed the connection")
        return data

    def close(self) -> None:
        self._socket.close()


class SerialTransport:
    """A serial port, or a pyserial URL. `frame` is such as "8N1"."""

    # Changing pyserial's timeout reconfigures the port, so a long wait is made of short ones.
    _POLL_S = 0.01
    _port: "serial.Serial"

    def __init__(self, address: Address, baud_rate: int, frame: str, xon_xoff: bool) -> None:
        self._name = address.name
        self._options: dict[str, Any] = {
            "baudrate": baud_rate,
            "bytesize": int(frame[0]),
            "parity": frame[1],
            "stopbits": int(frame[2]),
            "xonxoff": xon_xoff,
        }

    def open(self, timeout_s: float) -> None:
        import serial

        give_up_s = time.monotonic() + timeout_s
        # RFC 2217 ports refuse a write timeout.
        write_timeout_s = None if self._name.lower().startswith("rfc2217") else timeout_s
        while True:
            try:
                self._port = serial.serial_for_url(
                    self._name, timeout=self._POLL_S, write_timeout=write_timeout_s, **self._options
                )
                return
            except OSError:
                # Windows frees the port of a killed process only after a moment.
                if time.monotonic() > give_up_s:
                    raise
                time.sleep(0.05)
            except Exception as error:  # termios.error and ValueError, for settings it lacks
                raise OSError(f"the port refuses its settings: {error}") from error

    def write(self, data: bytes) -> None:
        self._port.write(data)

    def read(self, timeout_s: float) -> bytes:
        give_up_s = time.perf_counter() + timeout_s
        data = b""
        while not data and time.perf_counter() < give_up_s:
            data = self._port.read(1)
        while len(data) < _CHUNK_BYTES and (waiting := self._port.in_waiting):
            data += self._port.read(waiting)
        return data

    def close(self) -> None:
        self._port.close()


class VisaTransport:
    """A resource opened through pyvisa. An empty `library` lets pyvisa choose."""

    _resource: Any

    def __init__(self, address: Address, library: str) -> None:
        self._on_bus = address.medium is Medium.BUS
        self._name = (
            address.name if self._on_bus else f"TCPIP0::{address.name}::{address.port}::SOCKET"
        )
        self._library = library

    def open(self, timeout_s: float) -> None:
        import pyvisa

        self._timeout_s = timeout_s
        try:
            # The manager is shared by the whole process, so it is never closed.
            manager = pyvisa.ResourceManager(self._library)
        except Exception as error:
            raise OSError(f"VISA: no library: {' '.join(str(error).split())}") from error
        with _as_os_error():
            self._resource = manager.open_resource(self._name, open_timeout=int(timeout_s * 1000))
        if self._on_bus:
            # Not every back end has a device clear. On a socket it can hang for ever.
            with suppress(Exception):
                self._resource.clear()
        else:
            self._send_without_delay()

    def _send_without_delay(self) -> None:
        """Nagle's algorithm would hold back a query that follows a write for 40 ms."""
        from pyvisa.constants import VI_ATTR_TCPIP_NODELAY

        try:
            self._resource.set_visa_attribute(VI_ATTR_TCPIP_NODELAY, True)
        except Exception:  # pyvisa-py refuses the attribute, and offers only this private way.
            with suppress(AttributeError, KeyError, OSError):
                raw = self._resource.visalib.sessions[self._resource.session].interface
                raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def write(self, data: bytes) -> None:
        with _as_os_error():
            self._resource.timeout = self._timeout_s * 1000
            self._resource.write_raw(data)

    def read(self, timeout_s: float) -> bytes:
        from pyvisa import VisaIOError
        from pyvisa.constants import StatusCode

        resource = self._resource
        with _as_os_error(), resource.ignore_warning(StatusCode.success_max_count_read):
            resource.timeout = timeout_s * 1000
            try:
                # From a socket take one byte: a longer read can overrun its timeout, and on a
                # timeout it loses what it had.
                data, _ = resource.visalib.read(
                    resource.session, _CHUNK_BYTES if self._on_bus else 1
                )
            except VisaIOError as error:
                if error.error_code != StatusCode.error_timeout:
                    raise
                return b""
        # On a bus the end of a message is signalled, and a terminator is optional.
        return bytes(data).removesuffix(b"\n") + b"\n" if self._on_bus else bytes(data)

    def close(self) -> None:
        with _as_os_error():
            self._resource.close()


@contextmanager
def _as_os_error() -> Iterator[None]:
    """VISA back ends raise anything, down to a bare `Exception`."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        raise OSError(f"VISA: {error}") from error
