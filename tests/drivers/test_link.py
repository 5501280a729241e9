import socket
import threading
import time
from contextlib import nullcontext, suppress
from random import Random

import pytest
import pyvisa
from hypothesis import given
from hypothesis import strategies as st

from drivers import (
    AddressError,
    Bench,
    Envelope,
    InstrumentError,
    LinkError,
    RealClock,
    WrongInstrumentError,
    assemble,
)
from drivers.link import MAX_REPLY_BYTES
from drivers.testing import Harness
from tests.drivers.tables import CYCLERS, with_cycler

ENVELOPE = Envelope(3.0, 4.2, 1.0, 1.0)


def started(rig):
    cycler = rig.instruments.cyclers["1"]
    cycler.arm(ENVELOPE)
    cycler.on()
    return cycler


def emulator(rig):
    return rig.sim.ports[0].wire.emulator


@pytest.mark.parametrize("name", ["keithley-2460", "keithley-2400", "ea-psb", "korad", "rigol"])
def test_a_late_reply_never_passes_for_a_later_one_on_a_serial_line(name):
    random = Random(name)
    with Harness(with_cycler(CYCLERS[name]), "memory") as probe:
        bench = probe.bench.model_dump(mode="json")
    for table in (cycler := bench["channels"]["1"]["cycler"], *cycler.values()):
        if isinstance(table, dict) and "resource" in table:
            table["resource"] = f"ASRL<{table['driver']}>::INSTR"
    with Harness(bench) as rig:
        cycler = started(rig)
        for _ in range(25):
            current_a = -round(random.uniform(0.1, 1.0), 2)
            for port in rig.sim.ports:
                port.wire.late_s = random.uniform(1.0, 3.5)
            rig.inject(f"late@{random.uniform(0, 0.3):.3f}+{random.uniform(0, 5):.3f}")
            with suppress(LinkError):
                cycler.measure()
            rig.retrying(lambda: cycler.apply(current_a, 3.0), for_s=30)  # noqa: B023
            rig.clock.sleep(0.8)
            reading = rig.retrying(cycler.measure, for_s=30)
            assert reading.current_a == pytest.approx(current_a, abs=0.02)


@pytest.mark.parametrize("name", CYCLERS)
def test_noise_never_becomes_a_reading(name):
    with Harness(with_cycler(CYCLERS[name])) as rig:
        cycler = started(rig)
        cycler.apply(0.1, 4.2)
        for _ in range(40):
            rig.clock.sleep(1)
            rig.retrying(cycler.measure)
            rig.inject("garbled+0.3")
            with pytest.raises(LinkError):
                cycler.measure()


@pytest.fixture(scope="module")
def keithley():
    with Harness(with_cycler(CYCLERS["keithley-2460"])) as rig:
        yield rig, started(rig)


def measure_given(keithley, reply):
    rig, cycler = keithley
    cycler.connect()
    emulator(rig).respond = lambda _message: reply
    try:
        return cycler.measure()
    finally:
        del emulator(rig).respond


@given(st.binary(max_size=30) | st.text("0123456789.,eE+-_ naif\r\n", max_size=30).map(str.encode))
def test_any_reply_is_a_finite_reading_or_an_instrument_error(keithley, reply):
    with suppress(InstrumentError):
        assert abs(sum(measure_given(keithley, reply + b",160\n"))) < 1e38


@pytest.mark.parametrize(
    "reply",
    [
        b"3.7,1.0\n",
        b"3.7,1.0,160,1\n",
        b"3.7,1.0,160",
        b"3.7,1.0,160\n3.8,1.0,160\n",
        b"nan,1.0,160\n",
        b"3.7,inf,160\n",
        b"3.7,1e999,160\n",
        b"3_7,1.0,160\n",
        b"3.7V,1.0,160\n",
        b"9.9E+37,1.0,160\n",
        b"3.7,-9.91E37,160\n",
        b"3.7,1.0,160.5\n",
        b",1.0,160\n",
        b"1" * (MAX_REPLY_BYTES + 1),
    ],
    ids=lambda reply: reply[:24],
)
def test_a_malformed_reply_is_a_link_error(keithley, reply):
    with pytest.raises(LinkError, match=r"channel 1 cycler \(keithley-2460\)"):
        measure_given(keithley, reply)


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("keithley-2460", ":OUTP OFF"),
        ("keithley-2400", ":OUTP OFF"),
        ("ea-psb", "OUTP OFF"),
        ("itech-it6000c", "OUTP 0"),
        ("maccor", '"FClass": 6, "FNum": 3'),
        ("rigol", ":OUTP CH1,OFF"),
        ("korad", "OUT0"),
    ],
)
@pytest.mark.parametrize("broken", [False, True])
def test_off_is_the_very_next_command(name, first, broken):
    with Harness(with_cycler(CYCLERS[name])) as rig:
        cycler = started(rig)
        cycler.apply(0.5, 4.2)
        if broken:
            rig.inject("drop+0")
        before = len(rig.sim.commands("1"))
        rig.retrying(cycler.off)
        assert first in rig.sim.commands("1")[before][1]
        assert not rig.truth().output_on


def test_a_stranger_is_named_and_left_alone():
    with Harness(with_cycler(CYCLERS["keithley-2460"])) as rig:
        emulator(rig).identity = "KEITHLEY INSTRUMENTS,MODEL 2450,1,1"
        cycler = rig.instruments.cyclers["1"]
        for call in (cycler.connect, cycler.off):
            with pytest.raises(WrongInstrumentError, match="MODEL 2450"):
                call()
        assert {command for _, command in rig.sim.commands("1")} == {"*IDN?"}


def test_an_instrument_swapped_during_an_outage_is_noticed():
    with Harness(with_cycler(CYCLERS["keithley-2460"])) as rig:
        cycler = started(rig)
        rig.inject("drop+1")
        emulator(rig).identity = "KEITHLEY INSTRUMENTS,MODEL 2460,ANOTHER,1.7.16a"
        with pytest.raises(WrongInstrumentError, match="Until now it was"):
            rig.retrying(cycler.measure)


def test_a_refusal_is_reported_in_the_instruments_words():
    with Harness(with_cycler(CYCLERS["keithley-2460"])) as rig:
        cycler = started(rig)
        emulator(rig).respond(b":SENS:CURR:RANG 7")
        with pytest.raises(InstrumentError, match="Settings conflict") as raised:
            rig.retrying(lambda: cycler.apply(0.01, 4.2))
        assert not isinstance(raised.value, LinkError)


def test_a_wire_log_that_fails_does_not_stop_an_off():
    with Harness(with_cycler(CYCLERS["keithley-2460"])) as rig:
        cycler = started(rig)
        assert "channel 1 cycler > :OUTP ON\\n" in rig.wire_log.getvalue()
        rig.wire_log.close()
        cycler.off()
        assert not rig.truth().output_on


def cycler_at(resource, **keys):
    table = {"driver": "keithley-2460", "resource": resource, "timeout_s": 0.1, **keys}
    return assemble(Bench.model_validate(with_cycler(table)), RealClock()).cyclers["1"]


def test_a_placeholder_is_never_opened():
    with pytest.raises(AddressError, match="placeholder"):
        cycler_at("TCPIP0::<address>::5025::SOCKET").connect()


@pytest.mark.parametrize("keys", [{}, {"visa_library": "@py"}])
def test_a_reply_that_trickles_for_ever_meets_one_deadline(keys):
    done = threading.Event()

    def trickle():
        with listener.accept()[0] as peer, suppress(OSError):
            while not done.wait(0.02):
                peer.send(b"1")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=trickle)
        thread.start()
        try:
            with pytest.raises(LinkError, match=r"unfinished|no reply|endless"):
                cycler_at(
                    f"TCPIP0::127.0.0.1::{listener.getsockname()[1]}::SOCKET", **keys
                ).connect()
        finally:
            done.set()
            thread.join()


class BusResource:
    """pyvisa's side of a GPIB instrument, for which a read with no query is an error."""

    session = None

    def __init__(self, emulator):
        self.visalib, self.emulator = self, emulator
        self.unread = None
        self.clears = 0
        self.is_late = False

    def open_resource(self, name, open_timeout):
        assert name == "GPIB0::18::INSTR"
        return self

    def clear(self):
        self.unread, self.clears = None, self.clears + 1

    def write_raw(self, message):
        assert self.unread is None
        self.unread = self.emulator.respond(message).strip() or None

    def read(self, session, count):
        assert self.unread is not None
        if self.is_late:
            time.sleep(self.timeout / 1000)
            raise pyvisa.VisaIOError(pyvisa.constants.StatusCode.error_timeout)
        reply, self.unread = self.unread, None
        return reply, 0

    def ignore_warning(self, code):
        return nullcontext()

    def close(self):
        pass


def test_a_bus_is_read_only_after_a_query_and_cleared_after_a_timeout(monkeypatch):
    with Harness(with_cycler(CYCLERS["keithley-2460"])) as rig:
        bus = BusResource(emulator(rig))
        monkeypatch.setattr(pyvisa, "ResourceManager", lambda library: bus)
        cycler = cycler_at("gpib::18")
        cycler.arm(ENVELOPE)
        cycler.on()
        bus.is_late = True
        with pytest.raises(LinkError, match="no reply"):
            cycler.measure()
        bus.is_late = False
        assert cycler.measure().voltage_v == pytest.approx(3.6, abs=0.001)
        assert bus.clears == 2
