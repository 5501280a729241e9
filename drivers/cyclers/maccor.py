"""One channel of a Maccor tester, in MacNet's direct mode."""

import json
import math
import struct
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from drivers.address import Medium
from drivers.instruments import CyclerRatings, Envelope, Reading
from drivers.link import Link
from drivers.linked import LinkedCycler, trip_window_v
from drivers.settings import CyclerSettings, LinkSettings, Positive
from drivers.text import OVERFLOW
from drivers.wiring import Wiring

_STATUS, _SUSPEND, _RESET = (4, 7), (6, 3), (6, 5)
_START, _SET_OUTPUT, _SET_SAFETY = (6, 7), (6, 8), (6, 10)
_STATES = {0: "available", 2: "active", 3: "suspended", 4: "completed", 5: "in a problem state"}
_AVAILABLE, _ACTIVE = 0, 2
_CHARGING, _DISCHARGING = 1, 2
_REFUSALS = {
    1: "this type of system has no direct mode",
    2: "the channel is not active",
    4: "the channel is not in direct mode",
}
_TOO_SOON, _NOT_READY = 3, 5
_UPDATE_GAP_S = 0.11
# The tester's watchdog is fed only by a new setpoint.
_FEED_S = 1.5
_HEADER = struct.Struct("<4H")


class MaccorSettings(LinkSettings, CyclerSettings):
    channel: Annotated[int, Field(ge=1, le=65535)] = 1
    """As on the tester's screen."""
    binary_port: Annotated[int, Field(ge=1, le=65535)] = 57560
    max_current_a: Positive = 5.0
    max_voltage_v: Positive = 5.0
    """The channel's ratings, which MacNet does not tell. It ignores a limit beyond them."""
    current_range: Annotated[int, Field(ge=1, le=4)] = 4

    @model_validator(mode="after")
    def _on_the_network(self) -> Self:
        if self.address.medium is not Medium.SOCKET:
            raise ValueError("a Maccor's resource is TCPIP0::HOST::57570::SOCKET")
        return self

    def resources(self) -> tuple[str, ...]:
        return tuple(f"{tester}/{self.channel}" for tester in super().resources())

    def build(self, wiring: Wiring) -> "Maccor":
        return Maccor(self, wiring)


def _json_length(data: bytes) -> int:
    # A reply may be spread over several lines.
    return len(data) if data.endswith(b"\r\n") and data.count(b"{") <= data.count(b"}") else 0


def _binary_length(data: bytes) -> int:
    if len(data) < _HEADER.size:
        return 0
    length: int = _HEADER.size + _HEADER.unpack_from(data)[3]
    return length if len(data) >= length else 0


class Maccor(LinkedCycler):
    def __init__(self, settings: MaccorSettings, wiring: Wiring) -> None:
        super().__init__(Link(settings, wiring))
        self._settings = settings
        self._channel = settings.channel - 1
        resource = f"{settings.resource.rsplit('::', 2)[0]}::{settings.binary_port}::SOCKET"
        self._binary = Link(
            settings.model_copy(update={"resource": resource}), wiring.part("binary")
        )
        # The JSON link vouches for the tester, and a binary reply names its channel.
        self._binary.identify = lambda: "MacNet"
        self._started = False
        self._updated_s = -math.inf

    def close(self) -> None:
        super().close()
        self._binary.close()

    def _identify(self) -> str:
        self._status()
        return f"Maccor MacNet, channel {self._settings.channel}"

    def ratings(self, voltage_v: float) -> CyclerRatings:
        settings = self._settings
        return CyclerRatings(
            max_voltage_v=settings.max_voltage_v,
            max_charge_current_a=settings.max_current_a,
            max_discharge_current_a=settings.max_current_a,
            max_power_w=settings.max_current_a * settings.max_voltage_v,
            current_resolution_a=settings.max_current_a / 2**16,
            current_accuracy_a=0.0005 * settings.max_current_a,
            voltage_accuracy_v=0.001 * settings.max_voltage_v,
            min_period_s=0.2,
            settling_s=0.12,
            voltage_resolution_v=settings.max_voltage_v / 2**16,
        )

    def _program(self, envelope: Envelope) -> None:
        self._started = False
        self._make_available()
        under_v, over_v = trip_window_v(envelope)
        most_v, most_a = min(over_v, self._settings.max_voltage_v), self._settings.max_current_a
        charge_a, discharge_a = (
            min(1.05 * limit_a + self._limits.current_accuracy_a, most_a)
            for limit_a in (envelope.max_charge_current_a, envelope.max_discharge_current_a)
        )
        limits = {
            "VSafeMax": most_v,
            "VSafeMin": under_v,
            "ISafeChg": charge_a,
            "ISafeDis": discharge_a,
            "PBatSafeChg": charge_a * most_v,
            "PBatSafeDis": discharge_a * most_v,
        }
        held = self._call(_SET_SAFETY, {key: round(value, 9) for key, value in limits.items()})
        for key, value in limits.items():
            if not math.isclose(self._number(held, key), value, rel_tol=0.001, abs_tol=0.001):
                raise self._fault(
                    f"its safety limit {key} is {held[key]}, not {value:g}. Check max_current_a "
                    "and max_voltage_v in the bench file."
                )

    def _make_available(self) -> None:
        if self._status()["Stat"] not in (_AVAILABLE, _ACTIVE):
            self._command(_RESET, {})

    def _take_control(self) -> None:
        self._started = False
        self._make_available()

    def _switch_on(self) -> None:
        # A limit works later only if it is in range now. Rest is not reliable through JSON.
        output = self._output(0.0, self._envelope.max_voltage_v, "C")
        self._command(
            _START, {"TestName": "Random", **output, "DataTime": 0, "DataV": 0, "DataI": 0}
        )
        self._started, self._updated_s = True, self.link.clock.now()
        self._drive(0.0, 0.0, None)

    def _switch_off(self) -> None:
        self._started = False
        # An idle channel refuses this. What counts is the state that is read afterwards.
        self.link.exchange(self._request(_SUSPEND, {}), _json_length, urgent=True)

    def is_on(self) -> bool:
        return bool(self._status()["Stat"] == _ACTIVE)

    def idle_voltage(self) -> float:
        return self._number(self._status(), "Voltage")

    def _drive(self, current_a: float, voltage_v: float, before_a: float | None) -> None:
        if not self._started:
            return
        clock = self.link.clock
        clock.sleep(self._updated_s + _UPDATE_GAP_S - clock.now())
        try:
            if current_a:
                mode = "C" if current_a > 0 else "D"
                self._command(_SET_OUTPUT, self._output(abs(current_a), voltage_v, mode))
            else:
                self._rest()
        finally:
            self._updated_s = clock.now()

    def _output(self, current_a: float, voltage_v: float, mode: str) -> dict[str, Any]:
        return {
            "Current": current_a,
            "Voltage": voltage_v,
            "Power": self._limits.max_power_w,
            "Resistance": 0,
            "CurrentRange": self._settings.current_range,
            "ChMode": mode,
        }

    def _rest(self) -> None:
        output = self._output(0.0, self._envelope.max_voltage_v, "R")
        body = struct.pack("<4fB", *list(output.values())[:5]) + b"R"
        request = _HEADER.pack(*_SET_OUTPUT, self._channel, len(body)) + body
        reply = self._binary.exchange(request, _binary_length)
        if reply[:6] != request[:6]:
            raise self._binary.reject(reply)
        code = int.from_bytes(reply[8:], "little") if len(reply) == _HEADER.size + 2 else 0
        if code in _REFUSALS:
            raise self._went_off(_REFUSALS[code])
        if code:
            what = "a refusal for now" if code in (_TOO_SOON, _NOT_READY) else "an unknown result"
            raise self._binary.reject(reply, what)

    def _read(self) -> Reading:
        status = self._status()
        if (state := status["Stat"]) != _ACTIVE:
            raise self._went_off(f"the channel is {_STATES.get(state, f'in state {state}')}")
        voltage_v, current_a = self._number(status, "Voltage"), self._number(status, "Current")
        # The sign of the reported current is not documented, but the direction is.
        if (direction := status.get("RF1")) in (_CHARGING, _DISCHARGING):
            current_a = abs(current_a) if direction == _CHARGING else -abs(current_a)
        if self._setpoint and self.link.clock.now() - self._updated_s > _FEED_S:
            self._drive(*self._setpoint, None)
        return Reading(voltage_v, current_a, self._held_back(voltage_v, current_a))

    def _status(self) -> dict[str, Any]:
        status = self._call(_STATUS, {})
        self._number(status, "Stat")
        return status

    def _command(self, function: tuple[int, int], fields: dict[str, Any]) -> None:
        result = self._call(function, fields).get("Result")
        if result == "OK":
            return
        # The words of a refusal are not documented. A channel that still runs may take a retry.
        if function == _SET_OUTPUT and self.is_on():
            raise self.link.reject(str(result), "a refused setpoint")
        raise self._fault(f"command {function} was refused: {result!r}")

    def _request(self, function: tuple[int, int], fields: dict[str, Any]) -> bytes:
        params = {"FClass": function[0], "FNum": function[1], "Chan": self._channel, **fields}
        return json.dumps(
            {"jsonrpc": "2.0", "method": "MacNet", "params": params, "id": 1}
        ).encode()

    def _call(self, function: tuple[int, int], fields: dict[str, Any]) -> dict[str, Any]:
        reply = self.link.exchange(self._request(function, fields), _json_length)
        try:
            message = json.loads(reply.decode("ascii"))
            if "error" in message:
                raise self._fault(f"command {function} was refused: {message['error']!r}")
            result: dict[str, Any] = message["result"]
            answered = (result["FClass"], result["FNum"], result["Chan"])
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise self.link.reject(reply) from error
        if answered != (*function, self._channel):
            raise self.link.reject(reply, "the reply to another request")
        return result

    def _number(self, result: dict[str, Any], key: str) -> float:
        value = result.get(key)
        if not isinstance(value, int | float) or not abs(value) < OVERFLOW:
            raise self.link.reject(str(value), f"a reply whose {key} is not a number")
        return float(value)
