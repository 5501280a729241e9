import numpy as np
import pytest

from rig.analysis.ocv import analyse_slow_test
from rig.analysis.source import open_source
from rig.errors import InputError
from tests.rig.analysis import known_cell

HOUR = 3600
DISCHARGE, CHARGE, REST = (-0.1, 20 * HOUR), (0.1, 20 * HOUR), (0, 2 * HOUR)
# Each branch lies this far from the OCV: hysteresis, and 0.1 A through 70 mΩ.
SIDE_V = 0.01 + 0.007
MIDDLE = np.linspace(0.1, 0.95, 50)


def slow(steps, soc):
    return known_cell.record(steps, soc, period_s=30, hysteresis_v=0.01)


def offsets_v(ocv, key):
    return np.interp(MIDDLE, ocv.soc, getattr(ocv, key)) - known_cell.ocv_v(MIDDLE)


@pytest.mark.parametrize(
    "parts",
    [
        [([REST, DISCHARGE, REST, CHARGE], 1)],
        [([CHARGE, DISCHARGE], 0)],
        [([REST, CHARGE, REST], 0), ([DISCHARGE, REST], 1)],
        [([(-2, HOUR / 2), (1, 2 * HOUR), REST, DISCHARGE, REST, CHARGE], 0.5)],
        [([(-0.1, 7 * HOUR), REST, (-0.1, 13 * HOUR), CHARGE], 1)],
        [([DISCHARGE, REST, (0.1, 16 * HOUR), REST], 1)],
        [([(0.1, 14 * HOUR), REST, DISCHARGE], 0.3)],
    ],
    ids=["usual", "reversed", "two", "prepared", "paused", "stops short", "starts late"],
)
def test_capacity_and_both_branches_are_found(parts):
    test = analyse_slow_test([slow(*part) for part in parts])
    assert test.capacity_ah == pytest.approx(2, rel=1e-3)
    assert offsets_v(test.ocv, "discharge_v") == pytest.approx(-SIDE_V, abs=0.002)
    assert offsets_v(test.ocv, "charge_v") == pytest.approx(SIDE_V, abs=0.002)
    assert offsets_v(test.ocv, "voltage_v") == pytest.approx(-0.008, abs=0.009)
    assert (np.diff(test.ocv.voltage_v) > 0).all()
    assert not any("scaled" in warning for warning in test.warnings)


def test_an_offset_in_the_current_does_not_pass_for_a_short_charge():
    time_s, current_a, voltage_v = slow([DISCHARGE, REST, CHARGE], 1)
    test = analyse_slow_test([(time_s, current_a - 0.005 * (current_a != 0), voltage_v)])
    assert offsets_v(test.ocv, "charge_v") == pytest.approx(SIDE_V, abs=0.002)
    assert "off by 5 %" in test.warnings[0]


def test_a_short_charge_starts_from_empty_even_if_hysteresis_hides_that():
    time_s, current_a, _ = slow([DISCHARGE, REST, (0.1, 16 * HOUR)], 1)
    soc = 1 + np.cumsum(current_a) * 30 / 7200
    voltage_v = 0.1 + 0.2 * soc + 0.9 * soc**6 + 0.04 * np.sign(current_a)
    test = analyse_slow_test([(time_s, current_a, voltage_v)])
    assert test.hysteresis_v == pytest.approx(0.08, abs=0.002)
    assert "SOC 0.00 to 0.80" in test.warnings[0]


def test_a_charge_of_another_cell_is_left_out():
    time_s, current_a, voltage_v = slow([CHARGE], 0)
    test = analyse_slow_test([slow([DISCHARGE], 1), (time_s, current_a, voltage_v - 0.4)])
    assert test.ocv.charge_v is None
    assert "left out" in test.warnings[0]


def test_thinned_rows_and_a_noisy_rest_change_nothing():
    time_s, current_a, voltage_v = slow([REST, DISCHARGE, REST, CHARGE], 1)
    edge = np.diff(current_a, prepend=1) != 0
    keep = edge | np.roll(edge, -1) | (np.arange(len(edge)) % 7 == 0)
    current_a += np.random.default_rng(1).normal(0, 3e-4, len(edge))
    test = analyse_slow_test([(time_s[keep], current_a[keep], voltage_v[keep])])
    assert test.capacity_ah == pytest.approx(2, rel=2e-3)
    assert test.hysteresis_v == pytest.approx(2 * SIDE_V, abs=0.001)
    assert test.warnings == ()


@pytest.mark.parametrize(("step", "soc", "side"), [(DISCHARGE, 1, -1), (CHARGE, 0, 1)])
def test_one_branch_gives_a_curve_without_its_resistive_drop(step, soc, side):
    test = analyse_slow_test([slow([REST, step, REST], soc)])
    assert test.ocv.charge_v is None
    assert offsets_v(test.ocv, "voltage_v") == pytest.approx(side * 0.011, abs=0.002)
    assert "hysteresis" in test.warnings[0]


@pytest.mark.parametrize(
    ("steps", "warning"), [([(-0.5, 4 * HOUR)], "C/4,"), ([(-0.1, 12 * HOUR)], "spans only")]
)
def test_a_quick_or_partial_test_draws_a_warning(steps, warning):
    assert any(warning in text for text in analyse_slow_test([slow(steps, 1)]).warnings)


@pytest.mark.parametrize(
    ("steps", "sign", "cause"),
    [
        ([REST], 1, "no current"),
        ([(-2, HOUR)], 1, "only 1:00:00"),
        (known_cell.drive(15), 1, "keeps changing"),
        ([DISCHARGE, CHARGE], -1, "sign"),
    ],
)
def test_what_is_no_slow_test_is_refused(steps, sign, cause):
    time_s, current_a, voltage_v = known_cell.record(steps, 1, period_s=5)
    with pytest.raises(InputError, match=cause):
        analyse_slow_test([(time_s, sign * current_a, voltage_v)])


@pytest.mark.parametrize(
    ("folder", "capacity_ah", "soc", "rested_v"),
    [
        ("calce-inr18650-20r", 2.157, 0.8146, 3.953),
        ("panasonic-18650pf", 2.997, 1, 4.184),
        ("a123-26650", 2.578, 0.52, 3.288),
    ],
)
def test_measured_curves_meet_the_cells_rested_voltages(data, folder, capacity_ah, soc, rested_v):
    paths = sorted((data / folder).glob("ocv_*.csv"))
    test = analyse_slow_test([open_source(path).load()[:3] for path in paths])
    assert test.capacity_ah == pytest.approx(capacity_ah, abs=0.002)
    assert np.interp(soc, test.ocv.soc, test.ocv.voltage_v) == pytest.approx(rested_v, abs=0.012)
    assert 0.04 < test.hysteresis_v < 0.07
