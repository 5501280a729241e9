import math
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from profiles import Mode, PlanError, Profile, Table, parse_plan
from profiles.export import table_rows
from profiles.waveform import Shape


def play(time_s, values, rest="", kind="current_a"):
    table = Table(kind, tuple(time_s), tuple(values))
    return parse_plan(f'Play "t.csv" {rest}', "p.plan", lambda _name: table).body[0].profile


@st.composite
def steps(draw):
    """Rows that last whole tenths of a second, so that a fine grid integrates them exactly."""
    rows = draw(st.lists(st.tuples(st.integers(1, 30), st.floats(-9, 9)), min_size=1, max_size=8))
    tenths, values = zip(*rows, strict=True)
    edges_s = [edge / 10 for edge in accumulate(tenths, initial=0)]
    return Profile("p", Mode.CURRENT, Shape(edges_s, values)), np.repeat(values, tenths)


@given(steps(), st.integers(0, 10**7), st.integers(1, 500))
def test_the_mean_is_that_of_a_fine_grid_over_any_number_of_laps(made, start, length):
    profile, grid = made
    expected = grid[np.arange(start, start + length) % len(grid)].mean()
    assert profile.mean(start / 10, (start + length) / 10) == pytest.approx(expected, abs=1e-6)


@given(steps(), st.sampled_from([0.0, 1e-9, -1e-9]), st.integers(1, 100_000))
def test_rounding_never_repeats_or_skips_a_row(made, noise_s, lap):
    profile, _ = made
    time_s = lap * profile.duration_s
    for start_s, value in [*profile.rows()] * 2:
        assert (time_s - start_s) / profile.duration_s == pytest.approx(
            round((time_s - start_s) / profile.duration_s), abs=1e-6
        )
        end_s = profile.next_change(time_s + noise_s)
        assert profile.mean(time_s + noise_s, end_s - noise_s) == value
        time_s = end_s


@pytest.mark.parametrize("period_s", [0.1, 0.7, 1, 7, 360])
def test_charge_does_not_depend_on_the_period(period_s):
    profile = parse_plan("Play DST at 4 A", "p").body[0].profile
    edges_s = [*np.arange(0, 720, period_s), 720]
    means = [profile.mean(*edges_s[k : k + 2]) for k in range(len(edges_s) - 1)]
    assert np.dot(means, np.diff(edges_s)) == pytest.approx(-0.125 * 4 * 720)


@pytest.mark.parametrize(
    ("time_s", "values", "rows", "duration_s"),
    [
        ([0, 10, 30], [-1, 2, 0], [(0, -1), (10, 2)], 30),
        ([0, 60], [-1, -1], [(0, -1)], 60),
        ([0, 10, 30], [-1, 2, 3], [(0, -1), (10, 2), (30, 3)], 50),
        ([0, 10, 10, 20], [-1, -1, -2, -2], [(0, -1), (10, -2)], 20),
        ([0, 5, 5, 8], [-1, -99, -2, 0], [(0, -1), (5, -2)], 8),
        ([-5, 5, 6], [-1, 1, 0], [(0, -1), (10, 1)], 11),
        ([1.7e9, 1.7e9 + 0.1, 1.7e9 + 0.3], [-1, 1, 0], [(0, -1), (0.1, 1)], 0.3),
    ],
)
def test_how_long_rows_are_held(time_s, values, rows, duration_s):
    profile = play(time_s, values)
    assert (list(profile.rows()), profile.duration_s) == (rows, duration_s)
    assert profile.largest_discharge == max(-value for _, value in rows)


def test_a_record_holds_each_value_up_to_its_time():
    profile = play([7, 8, 10], [0, -1, -2], "as recorded")
    assert (list(profile.rows()), profile.duration_s) == ([(0, -1), (1, -2)], 3)
    assert profile.shortest_row_s == 1


@given(st.floats(1e-3, 1e3), st.floats(1e-3, 1e3))
def test_the_largest_discharge_is_exactly_the_peak(largest, peak):
    profile = play([0, 1, 2], [-largest, 2 * largest, 0], f"at {peak!r} W")
    assert (profile.mode, profile.largest_discharge) == (Mode.POWER, peak)
    assert profile.mean(0, 1) == -peak
    assert profile.largest_charge == pytest.approx(2 * peak)


@given(steps())
def test_an_exported_table_plays_back_the_same(made):
    profile, _ = made
    for changes_only in (False, True):
        assert play(*zip(*table_rows(profile, changes_only), strict=True)).shape == profile.shape


@pytest.mark.parametrize(
    ("time_s", "values", "rest", "kind", "message"),
    [
        ([], [], "", "current_a", "two different times"),
        ([3, 3], [1, 2], "", "current_a", "two different times"),
        ([0, 2, 1], [1, 2, 3], "", "current_a", "goes back from 2 to 1 s"),
        ([0, 1], [math.nan, 1], "", "current_a", "nan cannot be played"),
        ([0, math.inf], [1, 1], "", "power_w", "cannot be played"),
        ([0, 1e10], [1, 1], "", "power_w", "in seconds"),
        ([0, 1], [1, 2], "at 1C", "current_a", "never discharges"),
        ([0, 1], [0, 5], "", "speed_m_s", "needs a peak"),
        ([0, 1], [0, -5], "at 1C", "speed_m_s", "unit and sign"),
        ([0] * 1_000_001, [], "", "current_a", "more than 1,000,000 rows"),
    ],
)
def test_a_table_that_cannot_be_played_is_refused(time_s, values, rest, kind, message):
    with pytest.raises(PlanError, match=rf"p\.plan, line 1: .*t\.csv.*{message}"):
        play(time_s, values, rest, kind)
