import math

import pytest

from drivers import Envelope, LinkError
from drivers.sim import Fault, FaultError, parse_fault
from drivers.testing import Harness
from tests.drivers.tables import CHAMBERS, CYCLERS, with_chamber

TWO_CHANNELS = {"channels": {name: {"cycler": CYCLERS["keithley-2460"]} for name in ("a", "b")}}


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("silence@120+5", Fault("silence", "cycler", None, 120, 5)),
        ("Runaway:2@1.5min", Fault("runaway", "cycler", "2", 90, math.inf)),
        ("stuck:b.thermometer+1h", Fault("stuck", "thermometer", "b", 0, 3600)),
        ("9.91e37:chamber", Fault("overflow", "chamber")),
        ("never-settles", Fault("never-settles", "chamber")),
        ("power-cycle:load@3", Fault("power-cycle", "load", None, 3, 3)),
    ],
)
def test_reads_a_fault(text, fault):
    assert parse_fault(text) == fault


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("silense", "Did you mean 'silence'"),
        ("silence@-3", "KIND"),
        ("silence@soon", "KIND"),
        ("", "KIND"),
        ("runaway:chamber", "strikes a cycler"),
        ("silence:a.scanner", "not 'scanner'"),
        ("silence:c", "the bench has a, b"),
        ("stuck:a.thermometer", "Channel a has no thermometer"),
        ("never-settles", "The bench has no chamber"),
    ],
)
def test_explains_a_fault_that_cannot_be(text, words):
    with Harness(TWO_CHANNELS) as rig, pytest.raises(FaultError, match=words):
        rig.inject(text)


def started(rig, channel):
    cycler = rig.instruments.cyclers[channel]
    cycler.arm(Envelope(3.0, 4.2, 1.0, 1.0))
    cycler.on()
    cycler.apply(1.0, 4.2)
    return cycler


def test_a_fault_strikes_only_its_channel_and_its_time():
    with Harness(TWO_CHANNELS) as rig:
        first, second = started(rig, "a"), started(rig, "b")
        rig.inject("silence:b@10+5")
        second.measure()
        rig.clock.sleep(10)
        first.measure()
        assert (rig.sim.reachable("a"), rig.sim.reachable("b")) == (True, False)
        with pytest.raises(LinkError):
            second.measure()
        rig.clock.sleep(4)
        assert second.measure().current_a == pytest.approx(1, abs=0.001)


def test_a_power_cycle_cuts_the_current_on_time_with_nobody_looking():
    with Harness(TWO_CHANNELS) as rig:
        started(rig, "a")
        rig.inject("power-cycle@36")
        rig.clock.sleep(100)
        assert rig.truth("a").net_ah == pytest.approx(0.01, abs=1e-6)


def test_a_stuck_sensor_repeats_itself_while_the_cell_moves_on():
    with Harness(TWO_CHANNELS) as rig:
        cycler = started(rig, "a")
        before = cycler.measure()
        rig.inject("stuck")
        rig.clock.sleep(100)
        assert cycler.measure() == before
        assert rig.truth("a").voltage_v > before.voltage_v + 0.03


def test_one_channels_noise_does_not_depend_on_another():
    readings = []
    for others in (0, 5):
        with Harness(TWO_CHANNELS) as rig:
            first, second = started(rig, "a"), started(rig, "b")
            for _ in range(others):
                first.measure()
            readings.append([second.measure() for _ in range(5)])
    assert readings[0] == readings[1]
    assert len(set(readings[0])) == 5


def test_a_chamber_that_never_settles_stays_well_off_its_setpoint():
    with Harness(with_chamber(CHAMBERS["watlow-f4"])) as rig:
        rig.inject("never-settles")
        rig.instruments.chamber.set_temperature(25)
        for _ in range(50):
            rig.clock.sleep(37)
            assert rig.instruments.chamber.read().temperature_c > 28
