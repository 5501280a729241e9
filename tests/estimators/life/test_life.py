import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators import SettingsError, life


def run(method, capacities, eol_ah=1.6, cycles=None):
    estimator = life.create(method, eol_ah=eol_ah)
    cycles = range(1, len(capacities) + 1) if cycles is None else cycles
    return [estimator.update(*row) for row in zip(cycles, map(float, capacities), strict=True)]


def fading(count=200, noise_ah=0.002, seed=0):
    noise = np.random.default_rng(seed).normal(0, noise_ah, count)
    return 2 - 0.00099 * np.arange(1, count + 1) + noise


def flagged(outlooks):
    return [cycle for cycle, outlook in enumerate(outlooks, 1) if outlook.outlier]


@pytest.mark.parametrize(("method", "forgetting"), [("rls", 0.95), ("ls", 1.0)])
def test_the_lines_equal_weighted_batch_least_squares(method, forgetting):
    capacities = fading(60)
    capacities[[19, 40]] = 0, math.nan
    outlooks = run(method, capacities)
    assert flagged(outlooks) == [20, 41]
    for last in range(5, 61):
        cycles = np.flatnonzero(capacities[:last] > 0) + 1
        weights = forgetting ** ((last - cycles) / 2)
        line = np.polyfit(cycles, capacities[cycles - 1], 1, w=weights)
        assert outlooks[last - 1].next_capacity_ah == pytest.approx(np.polyval(line, last + 1))
    ahead = np.arange(2000)
    assert outlooks[-1].rul_cycles == ahead[np.polyval(line, 60 + ahead) > 1.6].max()


@pytest.mark.parametrize("method", life.METHODS)
@pytest.mark.parametrize("cycles", [range(1, 201), range(10, 201, 10)])
def test_a_straight_fade_is_followed_to_its_end(method, cycles):
    last = run(method, fading(noise_ah=0)[np.array(cycles) - 1], cycles=cycles)[-1]
    assert last.rul_cycles == 204  # 2 - 0.00099 n is above 1.6 up to n = 404.
    assert last.next_capacity_ah == pytest.approx(2 - 0.00099 * 201, abs=5e-5)


@pytest.mark.parametrize("method", life.METHODS)
@pytest.mark.parametrize("capacities", [np.full(30, 2.0), fading(30, 0)[::-1]])
def test_without_fade_there_is_no_remaining_life(method, capacities):
    assert run(method, capacities)[-1].rul_cycles is None


@pytest.mark.parametrize("method", life.METHODS)
def test_a_spent_cell_has_no_cycles_left(method):
    assert run(method, fading(), eol_ah=1.9)[-1].rul_cycles == 0


def test_trend_leaves_out_dips_and_spikes_but_not_recoveries():
    clean = fading()
    clean[100:] += 0.08 * 0.7 ** np.arange(100)
    spoilt = clean.copy()
    spoilt[[30, 60, 61, 150, 170]] *= 0, 0.9, 0.9, 2, 0.3
    outlooks, expected = run("trend", spoilt), run("trend", clean)
    assert flagged(outlooks) == [31, 61, 62, 151, 171]
    assert flagged(expected) == []
    assert outlooks[-1].rul_cycles == pytest.approx(expected[-1].rul_cycles, rel=0.03)
    assert outlooks[100].next_capacity_ah < clean[100] - 0.01


@pytest.mark.parametrize("factor", [0.4, 0.9, 1.3])
def test_trend_accepts_a_lasting_step_and_does_not_take_it_for_fade(factor):
    capacities = fading()
    capacities[100:] += (factor - 1) * 1.9
    outlooks = run("trend", capacities, eol_ah=capacities[-1] - 0.099)
    assert flagged(outlooks) == [101, 102]
    assert outlooks[-1].rul_cycles == pytest.approx(100, rel=0.1)


def test_trend_takes_a_knee_for_fade_and_not_for_a_step():
    capacities = fading(noise_ah=0)[:106]
    capacities[100:] -= 0.05 * np.arange(1, 7)
    # The old fade would leave 100 cycles.
    assert run("trend", capacities, eol_ah=capacities[-1] - 0.099)[-1].rul_cycles == 1


def test_trend_keeps_the_knee_in_reference_tests_far_apart():
    cycles = np.arange(0, 751, 50)
    capacities = 2 - 2e-4 * cycles - 1.5e-3 * np.maximum(cycles - 600, 0)
    outlooks = run("trend", capacities, eol_ah=1.5, cycles=cycles.tolist())
    assert flagged(outlooks) == []
    assert outlooks[-1].rul_cycles == 73


def test_trend_gets_over_a_partial_first_discharge():
    outlooks = run("trend", [0.7, *fading(60)[1:]])
    assert flagged(outlooks) == []
    assert outlooks[-1].rul_cycles == pytest.approx(344, rel=0.1)


def test_trend_beats_repeating_the_last_value_of_a_noisy_record():
    capacities = fading(400, noise_ah=0.01)
    predicted = np.array([outlook.next_capacity_ah for outlook in run("trend", capacities)])
    assert np.std(capacities[1:] - predicted[:-1]) < 0.85 * np.std(np.diff(capacities))


@pytest.mark.parametrize("scale", [0.0025, 50])
def test_trend_does_not_depend_on_the_cells_size(scale):
    scaled, plain = run("trend", scale * fading(), 1.6 * scale), run("trend", fading())
    assert [outlook[2:] for outlook in scaled] == [outlook[2:] for outlook in plain]
    assert scaled[-1].next_capacity_ah == pytest.approx(scale * plain[-1].next_capacity_ah)


def test_the_interval_covers_fades_that_speed_up_or_slow_down():
    covered = []
    for seed, power in enumerate([0.6, 0.8, 1.0, 1.5, 2.0]):
        noise = np.random.default_rng(seed).normal(0, 0.004, 150)
        outlooks = run("trend", 2 - 0.4 * (np.arange(1, 151) / 150.5) ** power + noise)
        for cycle, outlook in enumerate(outlooks[74:], 75):
            covered.append(outlook.rul_low <= 150 - cycle <= outlook.rul_high)
    assert np.mean(covered) >= 0.9
    assert outlooks[99].rul_high < 400


@given(
    st.sampled_from(life.METHODS),
    st.lists(st.floats(1e-4, 1e3) | st.sampled_from([0, -1, 2, math.nan, math.inf]), max_size=30),
)
def test_any_capacities_give_finite_ordered_outlooks(method, capacities):
    for outlook in run(method, capacities):
        assert all(0 <= value < math.inf for value in outlook[1:] if value is not None)
        bounds = (outlook.rul_low, outlook.rul_cycles, outlook.rul_high)
        known = [value for value in bounds if value is not None]
        assert known == sorted(known)


def test_mistakes_are_refused():
    with pytest.raises(SettingsError, match="trend, rls, ls"):
        life.create("arima", eol_ah=1)
    with pytest.raises(SettingsError, match="above 0"):
        life.create(eol_ah=math.nan)
    with pytest.raises(ValueError, match="ascend"):
        run("trend", [2, 2], cycles=[3, 3])
