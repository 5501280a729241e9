"""Instruments that have only their documented commands, and a load with no cut-off."""

import re

import pytest

from drivers import Envelope, InstrumentError
from drivers.sim.scpi import UNDEFINED, ScpiEmulator, ScpiError
from drivers.testing import Harness
from drivers.testing.cyclers import Running
from tests.drivers.tables import CYCLERS, pair, with_cycler, with_thermometer

UNDOCUMENTED = {
    "keithley-2460": r"(RANG|AUTO|BACK|NPLC)\?",
    "keithley-2400": r"(FUNC|MODE|CONC|AUTO|NPLC|RSEN)\?|CLS",
    "ea-psb": r"(REST|LOW|HIGH|PROT)\?",
    "itech-it6000c": r"((CURR|POW):LIM(:NEG)?|SENS|PROT(:STAT)?)\?",
    "rigol": r"(OVP(:VAL)?|RANG|ILIM|SOUR1:.*)\?|CLS",
}


@pytest.fixture
def refuse(monkeypatch):
    def refuse(pattern):
        resolve = ScpiEmulator._resolve

        def sparse(emulator, path, header):
            if re.search(pattern, header):
                raise ScpiError(UNDEFINED)
            return resolve(emulator, path, header)

        monkeypatch.setattr(ScpiEmulator, "_resolve", sparse)

    return refuse


@pytest.mark.parametrize("name", UNDOCUMENTED)
def test_a_cycler_needs_no_undocumented_query_to_set_up(refuse, name):
    refuse(UNDOCUMENTED[name])
    with Harness(with_cycler(CYCLERS[name])) as rig:
        run = Running(rig)
        for current_a, edge_v in run.setpoints:
            run.cycler.apply(current_a, edge_v)
            run.assert_true(run.after(2))
            assert rig.truth().current_a == pytest.approx(current_a, abs=run.slack_a)


@pytest.mark.parametrize("unknown", ["VOLT:PROT", r"VOLT:PROT|REST\?"])
def test_a_refused_protection_is_never_taken_for_a_missing_query(refuse, unknown):
    refuse(unknown)
    with (
        Harness(with_cycler(CYCLERS["ea-psb"])) as rig,
        pytest.raises(InstrumentError, match="100"),
    ):
        Running(rig)


def test_a_daq6510_need_not_tell_its_function(refuse):
    refuse(r"FUNC\?|CLS")
    with Harness(with_thermometer({"driver": "keithley-daq6510"})) as rig:
        ((thermometer, _),) = rig.instruments.thermometers
        assert thermometer.read() == {"101": pytest.approx(25, abs=0.1)}


def test_a_kel103_measures_the_resistance_before_its_first_large_current():
    with Harness(with_cycler(pair(None, "korad-kel103"))) as rig:
        cycler = rig.instruments.cyclers["1"]
        cycler.arm(Envelope(3.3, 4.2, 0.0, 8.0))
        cycler.on()
        cycler.measure()
        cycler.apply(-6.0, 3.3)  # All of it would take the cell from 3.6 V to 3.0 V.
        for _ in range(5):
            rig.clock.sleep(1.0)
            reading = cycler.measure()
        assert reading.clamped
        assert reading.voltage_v == pytest.approx(3.3, abs=0.015)
        assert rig.truth().min_voltage_v > 3.27
