import math
from dataclasses import replace
from itertools import pairwise

import pytest
from scipy.integrate import solve_ivp

from drivers.sim import CircuitCell, Drive, VirtualClock
from drivers.sim.air import Air
from drivers.sim.cell import Knot
from drivers.testing.harness import CELL

TWO_PAIRS = replace(
    CELL, knots=tuple(Knot(soc, 3 + 1.2 * soc, 0, 0.05, 0.02, 500, 0.03, 4000) for soc in (0, 1))
)


def hold(cell, drive, seconds, air_c=25.0):
    for _ in range(seconds):
        result = cell.advance(drive, 1.0, air_c)
    return result


def test_a_current_step_follows_the_closed_form():
    cell = CircuitCell(TWO_PAIRS, 0.5)
    assert cell.advance(Drive(-1.0), 0.0, 25.0) == pytest.approx((3.55, -1.0))
    pairs_v = 0.02 * (1 - math.exp(-60 / 10)) + 0.03 * (1 - math.exp(-60 / 120))
    expected_v = 3.6 - 1.2 * 60 / 3600 - 0.05 - pairs_v
    assert hold(cell, Drive(-1.0), 60)[0] == pytest.approx(expected_v, abs=2e-6)


def test_a_voltage_hold_follows_an_ode_solver():
    def current_a(soc, v1, v2):
        return (3.7 - 3 - 1.2 * soc - v1 - v2) / 0.05

    def slopes(_t, state):
        i = current_a(*state)
        return i / 3600, i / 500 - state[1] / 10, i / 4000 - state[2] / 120

    end = solve_ivp(slopes, (0, 300), (0.5, 0, 0), rtol=1e-9, atol=1e-12).y[:, -1]
    cell = CircuitCell(TWO_PAIRS, 0.5)
    voltage_v, held_a = hold(cell, Drive.voltage(3.7, 5, 5), 300)
    assert (voltage_v, held_a) == pytest.approx((3.7, current_a(*end)), rel=0.005)
    assert cell.soc == pytest.approx(end[0], abs=2e-4)


def test_it_heats_to_where_the_losses_meet_the_cooling():
    cell = CircuitCell(replace(TWO_PAIRS, capacity_ah=100), 0.9)
    hold(cell, Drive(-3.0), 2000)
    assert cell.temperature_c == pytest.approx(25 + 3**2 * 0.1 / 0.2, abs=0.01)


def test_cold_raises_the_resistance():
    cell = CircuitCell(replace(TWO_PAIRS, fitted=False), 0.5)
    hold(cell, Drive(0.0), 2000, air_c=0.0)
    assert 1.5 < (3.6 - cell.advance(Drive(-1.0), 0.0, 0.0)[0]) / 0.05 < 2.5


def test_the_rested_voltage_remembers_the_direction():
    knots = tuple(knot._replace(hysteresis_v=0.01) for knot in TWO_PAIRS.knots)
    for current_a in (1.0, -1.0):
        cell = CircuitCell(replace(TWO_PAIRS, knots=knots), 0.5)
        hold(cell, Drive(current_a), 720)
        rested_v, _ = hold(cell, Drive(0.0), 1500)
        assert rested_v - (3 + 1.2 * cell.soc) == pytest.approx(0.01 * current_a, abs=1e-4)


def test_it_ages_visibly_over_hundreds_of_cycles():
    cell = CircuitCell(TWO_PAIRS, 0.0)
    for _ in range(300):
        for current_a in (1.0, -1.0):
            cell.advance(Drive(current_a), 3600 * cell.capacity_ah, 25.0)
    assert 0.88 < cell.capacity_ah < 0.94


def test_the_chamber_ramps_and_then_closes_in():
    air = Air(25.0, 0.0)
    air.steer(-20.0, 100.0)
    temperatures_c = [air.temperature_c(100.0 + 10 * step) for step in range(300)]
    falls_c = [a - b for a, b in pairwise(temperatures_c)]
    assert falls_c[0] == pytest.approx(0.5)
    assert all(0 <= later <= fall + 1e-9 for fall, later in pairwise(falls_c))
    assert temperatures_c[-1] == pytest.approx(-20)


def test_virtual_tasks_wake_in_order_of_time():
    clock, woken = VirtualClock(), []

    def task(period_s):
        for _ in range(2):
            clock.sleep(period_s)
            woken.append((clock.now(), period_s))

    tasks = [clock.spawn("slow", lambda: task(3)), clock.spawn("quick", lambda: task(2))]
    clock.sleep(10)
    assert woken == [(2, 2), (3, 3), (4, 2), (6, 3)]
    assert not any(each.is_alive() for each in tasks)


def test_the_clock_is_paced_only_from_the_time_given(monkeypatch):
    waits_s = []
    monkeypatch.setattr("drivers.sim.clock.time.sleep", waits_s.append)
    clock = VirtualClock(speed=2.0, paced_from_s=1000.0)
    clock.sleep(1000)
    clock.sleep(200)
    assert waits_s == pytest.approx([100], abs=5)


def test_the_spme_holds_a_voltage_and_recovers_from_its_lowest():
    pytest.importorskip("pybamm")
    from drivers.sim.spme import SpmeCell

    cell = SpmeCell(2.0, 4.0, soc=0.03)
    voltage_v, current_a = hold(cell, Drive.voltage(2.5, 4, 4), 12)
    assert voltage_v == pytest.approx(2.5, abs=0.001)
    assert -4 < current_a < -1
    assert 0.02 < cell.soc < 0.03
    assert hold(cell, Drive(0.0), 3)[0] > 2.7
