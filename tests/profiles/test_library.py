import subprocess
import sys

import numpy as np
import pytest

from profiles import parse_plan
from profiles.library import builtin_table
from profiles.vehicle import Vehicle

MPH, KM_H = 0.44704, 1 / 3.6


def last_profile(text):
    return parse_plan(text, "p").body[-1].profile


@pytest.mark.parametrize(
    ("name", "duration_s", "distance_km", "fastest_km_h", "checksum", "unit"),
    [
        ("UDDS", 1369, 11.990, 91.25, 26821.4, MPH),
        ("FTP-75", 1874, 17.770, 91.25, 39749.1, MPH),
        ("US06", 600, 12.888, 129.23, 28828.7, MPH),
        ("HWFET", 765, 16.507, 96.40, 36924.1, MPH),
        ("WLTC 3b", 1800, 23.266, 131.30, 83758.6, KM_H),
        ("NEDC", 1180, 11.013, 120.00, 39647.5, KM_H),
    ],
)
def test_speed_traces_match_their_check_figures(
    name, duration_s, distance_km, fastest_km_h, checksum, unit
):
    table = builtin_table(name)
    assert table.time_s == tuple(range(duration_s + 1))
    assert np.trapezoid(table.values) / 1000 == pytest.approx(distance_km, abs=6e-4)
    assert max(table.values) / KM_H == pytest.approx(fastest_km_h, abs=6e-3)
    assert sum(table.values) / unit == pytest.approx(checksum, abs=0.01)
    assert last_profile(f"Play {name} at 1C").duration_s == duration_s


def test_dst_is_the_usabc_table():
    profile = last_profile("Play DST at 100 W")
    each_second = np.array([profile.mean(second, second + 1) for second in range(360)])
    assert (len(list(profile.rows())), profile.duration_s) == (20, 360)
    assert (each_second.clip(max=0).sum(), each_second.clip(min=0).sum()) == (-5400, 900)
    assert list(np.flatnonzero(each_second == -100)) == list(range(236, 244))


def test_the_hppc_pulse():
    profile = last_profile("Play HPPC at 4 A")
    assert (list(profile.rows()), profile.duration_s) == ([(0, -4), (10, 0), (50, 3)], 60)


@pytest.mark.parametrize("spelling", ["wltc", "WLTC class 3b", "wltc_3B", "WLTP"])
def test_spellings_of_a_name(spelling):
    assert last_profile(f"Play {spelling} at 1C").name == "WLTC-3b"


def test_cruising_power_is_drag_and_rolling_resistance():
    car = Vehicle(1000, drag_area_m2=0.5, rolling_resistance=0.01, efficiency=0.8, auxiliary_w=200)
    drag_n, rolling_n = 120, 98.1
    assert car.battery_power_w([0, 7], [20, 20]) == pytest.approx(
        [-(drag_n + rolling_n) * 20 / 0.8 - 200]
    )


def test_without_road_losses_the_energy_is_kinetic():
    car = Vehicle(1000, drag_area_m2=0, rolling_resistance=0, efficiency=0.8, regeneration=0.5)
    power_w = car.battery_power_w([0, 3, 10, 14], [0, 4, 10, 0])
    assert 3 * power_w[0] + 7 * power_w[1] == pytest.approx(-50_000 / 0.8)
    assert 4 * power_w[2] == pytest.approx(50_000 * 0.8 * 0.5)


def test_vehicle_lines_add_up_and_apply_from_there_on():
    text = """Play US06 at 9 W
    Vehicle regen 0%
    Vehicle mass 900 kg, drag area 0.5 m², rolling resistance 0.02 and auxiliary load 1 kW
    Vehicle efficiency = 80 %
    Play US06 at 9 W""".replace("    ", "")
    before, after = (step.profile for step in parse_plan(text, "p").body)
    table = builtin_table("US06")
    power_w = Vehicle(900, 0.5, 0.02, 0.8, 0, 1000).battery_power_w(table.time_s, table.values)
    assert before.largest_charge > 0 == after.largest_charge
    assert [after.mean(second, second + 1) for second in range(600)] == pytest.approx(
        np.array(power_w) / -min(power_w) * 9
    )


def test_playing_a_drive_cycle_needs_no_numpy():
    code = "import sys, profiles; profiles.parse_plan('Play UDDS at 1C', 'p'); "
    subprocess.run([sys.executable, "-c", code + "assert 'numpy' not in sys.modules"], check=True)
