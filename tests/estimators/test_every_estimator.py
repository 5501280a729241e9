"""What holds for all estimators, whatever they are fed."""

import json
import math
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators import (
    NAMES,
    CellInfo,
    EstimateAlarms,
    Sample,
    SettingsError,
    create,
    default_names,
    usable_names,
)
from tests.estimators.circuits import TrueCell, estimates_of, median_circuit, noisy, varying

every = pytest.mark.parametrize("name", NAMES)


def one_pair(name):
    return {"pairs": 1} if name == "ekf" else {}


def assert_sound(estimates):
    for one in estimates:
        assert all(math.isfinite(value) for value in one if isinstance(value, float)), one
        assert one.soc is None or 0 <= one.soc <= 1
        if one.valid:
            assert min(one.r0_ohm, one.r1_ohm, one.c1_f) > 0, one


def assert_found(name, cell, estimates, tolerance=0.05):
    """The true circuit, as nearly as the method can find it."""
    r0_ohm, *pair = median_circuit(estimates)
    if name == "rtls":  # The paper's slow baseline has not converged in so short a record.
        assert r0_ohm == pytest.approx(cell.r0_ohm, rel=0.3)
        return
    assert r0_ohm == pytest.approx(cell.r0_ohm, rel=0.1 if name == "mwls" else tolerance)
    # The bilinear transform over 10 s warps what `mwls` finds of a time constant of 20 s.
    assert pair == pytest.approx(
        [cell.r1_ohm, cell.tau_s], rel=0.3 if name == "mwls" else tolerance
    )


@every
@pytest.mark.parametrize(
    ("capacity_ah", "period_s", "count", "hold"),
    [(0.005, 1.0, 700, 5), (100.0, 0.1, 4000, 2), (2.0, 10.0, 300, 3), (2.0, 1.015, 700, 5)],
)
def test_any_cell_at_any_rate_is_identified(name, capacity_ah, period_s, count, hold):
    cell = TrueCell(capacity_ah, volts_per_soc=0.0)
    samples = cell.play(varying(count, hold=hold), period_s)
    estimates = estimates_of(name, cell.info, samples, **one_pair(name))
    assert_sound(estimates)
    assert_found(name, cell, estimates[count // 2 :], 0.03)


@pytest.mark.parametrize("name", usable_names(has_ocv=False))
@pytest.mark.parametrize("capacity_ah", [0.005, 100.0])
def test_without_a_cell_the_scale_comes_from_the_data(name, capacity_ah):
    cell = TrueCell(capacity_ah, volts_per_soc=0.0)
    samples = noisy(cell.play(np.r_[np.zeros(300), varying(700)]), 1e-5 * capacity_ah, 5e-5)
    estimates = estimates_of(name, CellInfo(), samples)
    assert not any(one.valid for one in estimates[:300])
    pairs = zip(estimates[1:], samples[1:], strict=True)
    assert max(abs(one.predicted_v - sample.voltage_v) for one, sample in pairs) < 0.35
    assert_found(name, cell, estimates[700:])


@every
def test_jitter_early_samples_and_repeated_times_do_no_harm(name):
    cell, rng = TrueCell(volts_per_soc=0.0), np.random.default_rng(0)
    steps_s = rng.choice([1.0, 0.3, 0.6, 0.0], 900, p=[0.85, 0.05, 0.05, 0.05])
    samples = cell.play(varying(900), steps_s * rng.normal(1, 0.005, 900))
    assert_found(name, cell, estimates_of(name, cell.info, samples, **one_pair(name))[500:])


@every
def test_the_period_may_change(name):
    cell = TrueCell(volts_per_soc=0.0)
    samples = cell.play(varying(400)) + cell.play(varying(200, hold=2), 5.0)
    samples += cell.play(np.zeros(20), 300.0) + cell.play(varying(1200, hold=10), 0.5)
    estimates = estimates_of(name, cell.info, samples, **one_pair(name))
    assert_found(name, cell, estimates[500:600], 0.08)
    assert_found(name, cell, estimates[-300:], 0.08)


@every
@pytest.mark.parametrize("period_s", [0.1, 1.0])
def test_a_voltage_that_lags_by_a_sample_is_found_corrected_and_reported(name, period_s):
    cell = TrueCell(volts_per_soc=0.0)
    true = cell.play(varying(round(600 / period_s), hold=round(5 / period_s)), period_s)
    lagged = [now._replace(voltage_v=old.voltage_v) for old, now in pairwise(true)]
    estimates = estimates_of(name, cell.info, lagged, **one_pair(name))
    assert estimates[-1].lag_s == pytest.approx(period_s, rel=0.05)
    assert min(one.r0_ohm for one in estimates if one.valid) > 0.6 * cell.r0_ohm
    assert median_circuit(estimates)[0] == pytest.approx(cell.r0_ohm, rel=0.08)
    alarms = EstimateAlarms(name)
    findings = [
        found for pair in zip(lagged, estimates, strict=True) for found in alarms.update(*pair)
    ]
    assert [(found.code, found.is_alarm) for found in findings] == [("voltage-lag", False)]


@pytest.mark.parametrize("name", ["ffrls", *default_names(has_ocv=True)])
def test_a_rest_of_1e5_samples_is_survived(name):
    cell = TrueCell(volts_per_soc=0.0)
    estimator = create(name, cell.info, one_pair(name))
    assert [estimator.update(sample) for sample in cell.play(varying(400))][-1].valid
    # Half of it is exact, where P grows fastest, and half noisy, where θ wanders.
    rest = cell.play(np.zeros(100_000))
    rested = list(map(estimator.update, rest[:50_000] + noisy(rest[50_000:], 1e-4, 1e-4)))
    assert_sound(rested[::50])
    assert not any(one.valid for one in rested[200:])
    assert_found(name, cell, list(map(estimator.update, cell.play(varying(900))))[600:])


@every
@pytest.mark.parametrize("c_rate", [0.0, -0.5])
def test_a_steady_current_is_never_valid(name, c_rate):
    cell = TrueCell(soc=0.9)
    estimates = estimates_of(name, cell.info, noisy(cell.play(np.full(800, c_rate)), 0.004, 0.002))
    assert_sound(estimates)
    assert not any(one.valid for one in estimates)


@every
@pytest.mark.parametrize("period_s", [0.1, 1.0])
def test_a_smooth_current_is_not_taken_for_a_lag(name, period_s):
    cell, time_s = TrueCell(volts_per_soc=0.0), np.arange(0, 500, period_s)
    c_rates = np.sin(time_s / 3) + np.sin(time_s / 8) + 0.5 * np.sin(time_s / 19)
    samples = noisy(cell.play(c_rates, period_s), 1e-4, 5e-5)
    estimates = estimates_of(name, cell.info, samples, **one_pair(name))
    assert not any(one.lag_s for one in estimates)
    assert_found(name, cell, estimates[len(samples) // 2 :])


def test_an_extra_row_at_the_start_of_each_step_is_not_taken_for_a_lag():
    cell = TrueCell(tau_s=8.0)
    cell.r1_ohm = 4 * cell.r0_ohm
    c_rates = np.repeat(0.2 * varying(40, hold=1), 10)
    samples = cell.play(c_rates, np.tile([0.01, *[10.0] * 9], 40))
    assert not any(one.lag_s for one in estimates_of("errls", cell.info, samples))


@pytest.mark.parametrize("name", ["coest", "ekf"])
def test_a_spike_of_current_in_the_first_rest_is_not_counted(name):
    cell = TrueCell()
    samples = cell.play(np.zeros(20))
    samples[10] = samples[10]._replace(current_a=900.0)
    assert estimates_of(name, cell.info, samples)[-1].soc == pytest.approx(cell.soc, abs=0.001)


@every
def test_a_reversed_current_is_never_valid(name):
    cell = TrueCell()
    samples = [Sample(t, -i, v) for t, i, v in cell.play(varying(500))]
    assert not any(one.valid for one in estimates_of(name, cell.info, samples))


@every
def test_lone_spikes_and_unreadable_samples_are_left_out(name):
    cell = TrueCell(volts_per_soc=0.0)
    samples = cell.play(varying(900))
    faults = [{"voltage_v": v} for v in (0.0, 5.0, math.nan, 9.91e37)]
    faults += [{"current_a": i} for i in (500.0, math.inf, math.nan)] + [{"time_s": math.nan}]
    spoilt = range(500, 900, 50)
    for k, fault in zip(spoilt, faults, strict=True):
        samples[k] = samples[k]._replace(**fault)
    estimates = estimates_of(name, cell.info, samples, **one_pair(name))
    assert_sound(estimates)
    assert not any(estimates[k].valid for k in spoilt)
    assert_found(name, cell, estimates[600:])


_WILD = st.one_of(st.floats(), st.floats(-10, 10), st.sampled_from([0.0, 1e-300, 1e3, 9e4, -1e9]))


@every
@settings(max_examples=12)
@given(
    capacity_ah=st.sampled_from([0.005, 2.0, 100.0]),
    abuse=st.lists(st.tuples(_WILD, _WILD, _WILD, st.integers(1, 8)), min_size=3, max_size=25),
)
def test_no_input_raises_or_spoils_the_state(name, capacity_ah, abuse):
    cell = TrueCell(capacity_ah)
    samples, time_s = cell.play(varying(60)), 60.0
    for step_s, current_a, voltage_v, repeats in abuse:
        for _ in range(repeats):
            samples.append(Sample(time_s + step_s, current_a, voltage_v))
            time_s += step_s if abs(step_s) < 1e10 else 0
    samples += cell.play(varying(30))
    estimator, alarms = create(name, cell.info), EstimateAlarms(name)
    estimates = list(map(estimator.update, samples))
    for pair in zip(samples, estimates, strict=True):
        alarms.update(*pair)
    assert_sound(estimates)
    json.dumps([estimator.state(), alarms.state()], allow_nan=False)


@every
def test_it_recovers_from_a_burst_of_nonsense(name):
    cell, rng = TrueCell(volts_per_soc=0.0), np.random.default_rng(1)
    samples = cell.play(varying(300))
    samples += [Sample(t, rng.normal(0, 20), rng.uniform(0, 8)) for t, _, _ in cell.play([0] * 30)]
    samples += cell.play(varying(2000))
    estimates = estimates_of(name, cell.info, samples, **one_pair(name))
    assert_sound(estimates)
    assert_found(name, cell, estimates[-300:], 0.1)


@every
def test_the_prediction_does_not_depend_on_its_own_rows_voltage(name):
    cell = TrueCell()
    estimator = create(name, cell.info)
    for k, sample in enumerate(noisy(cell.play(varying(300)), 0.002, 0.001)):
        predictions = set()
        for voltage_v in (sample.voltage_v + 0.01, 0.0, math.nan) if k % 25 == 1 else ():
            twin = create(name, cell.info)
            twin.restore(estimator.state())
            predictions.add(twin.update(sample._replace(voltage_v=voltage_v)).predicted_v)
        predictions.add(estimator.update(sample).predicted_v)
        assert len(predictions) == 1


@every
@pytest.mark.parametrize("cut", [0, 1, 333, 702])
def test_a_restored_state_goes_on_bit_for_bit(name, cut):
    cell = TrueCell()
    samples = cell.play(varying(500), 0.3) + cell.play(varying(300), 2.0)
    samples = noisy(samples, 0.002, 0.001)
    first, second = create(name, cell.info), create(name, cell.info)
    for sample in samples[:cut]:
        first.update(sample)
    saved = json.dumps(first.state(), allow_nan=False)
    second.restore(json.loads(saved))
    assert list(map(second.update, samples[cut:])) == list(map(first.update, samples[cut:]))


def test_another_estimators_state_is_refused():
    with pytest.raises(SettingsError, match="another estimator"):
        create("errls", CellInfo()).restore(create("mwls", CellInfo()).state())


@every
def test_a_frozen_model_forecasts_the_cell(name):
    cell = TrueCell(volts_per_soc=0.0)
    estimator = create(name, cell.info)
    assert estimator.freeze() is None
    for sample in cell.play(varying(900)):
        estimator.update(sample)
    circuit = estimator.freeze()
    errors_v = [circuit.step(1.0, i) - v for _, i, v in cell.play(varying(60, seed=3))]
    assert np.abs(errors_v).max() < (0.02 if name == "rtls" else 0.003)


@pytest.mark.parametrize(
    ("name", "cell", "given", "message"),
    [
        ("erls", CellInfo(), {}, "Did you mean 'errls'"),
        ("errls", CellInfo(), {"forgeting": 1}, "Did you mean 'forgetting'"),
        ("errls", CellInfo(), {"lambda": 1}, "Did you mean 'forgetting'"),
        ("errls", CellInfo(), {"forgetting": "1.5"}, "forgetting = 1.5: it must be less than"),
        ("errls", CellInfo(), {"forgetting": "nan"}, "forgetting = nan"),
        ("errls", CellInfo(), {"form": "tustin"}, "'zoh' or 'bilinear'"),
        ("mwls", CellInfo(), {"cutoff_hz": 0.1}, "at most points / .* = 0.0476"),
        ("ekf", CellInfo(2.0), {}, r"\[ocv\]"),
        ("ekf", TrueCell().info, {"pairs": 3}, "pairs = 3"),
        ("ekf", TrueCell(soc=80).info, {}, "within 0 to 1"),
    ],
)
def test_a_mistake_names_its_mend(name, cell, given, message):
    with pytest.raises(SettingsError, match=message):
        create(name, cell, given)


def test_importing_the_package_leaves_scipy_out():
    check = "import sys, estimators; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
