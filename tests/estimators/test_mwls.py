from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from estimators import CellInfo
from estimators.butterworth import Butterworth
from estimators.mwls import fit_window
from tests.estimators.circuits import TrueCell, circuit_of, estimates_of, median_circuit, varying


def test_the_filter_is_scipys_butterworth_however_the_steps_are_cut():
    held = varying(300)
    analogue = signal.butter(3, 2 * np.pi * 0.02, analog=True)
    (b,), a, _ = signal.cont2discrete(analogue, 1.0, "zoh")
    expected = signal.lfilter(b, a, np.r_[held, 0])[1:]
    whole, cut = Butterworth(0.02), Butterworth(0.02)
    assert [whole.step(1.0, value) for value in held] == pytest.approx(expected, abs=1e-9)
    in_two = [(cut.step(0.3, value), cut.step(0.7, value))[1] for value in held]
    assert in_two == pytest.approx(expected, abs=1e-9)


def test_the_filter_starts_in_steady_state():
    lowpass = Butterworth(0.005)
    lowpass.settle(3.7)
    assert [lowpass.step(1.0, 3.7) for _ in range(50)] == [3.7] * 50


def test_a_window_gives_back_the_circuit_that_scipy_discretised():
    r0, r1, tau, kappa, period = 0.05, 0.03, 30.0, 1e-4, 10.5
    impedance = ([r0 * tau, r0 + r1 + kappa * tau, kappa], [tau, 1, 0])
    (b,), a, _ = signal.cont2discrete(impedance, period, "bilinear")
    current_a = np.random.default_rng(0).normal(size=22)
    voltage_v = 3.7 + signal.lfilter(b, a, current_a)
    fit = fit_window(current_a.tolist(), voltage_v.tolist(), period)
    assert fit == pytest.approx((r0, r1, tau, kappa))


@pytest.mark.parametrize("current_a", [0.0, -2.0])
def test_a_steady_window_determines_nothing(current_a):
    assert fit_window([current_a] * 22, np.linspace(3.7, 3.6, 22).tolist(), 10.0) is None


def test_a_rest_keeps_the_last_good_values_and_marks_them_invalid():
    cell = TrueCell()
    estimates = estimates_of("mwls", CellInfo(), cell.play(np.r_[varying(900), np.zeros(900)]))
    truth = (cell.r0_ohm, cell.r1_ohm, cell.tau_s)
    assert median_circuit(estimates) == pytest.approx(truth, rel=0.15)
    assert not estimates[-1].valid
    assert circuit_of(estimates[-1]) == pytest.approx(truth, rel=0.15)
    assert estimates[-1].soc is None


def test_the_adaptive_mix_pulls_a_wrong_soc_in_and_plain_counting_does_not():
    cell = TrueCell()
    wrong, samples = replace(cell.info, soc0=0.4), cell.play(varying(4000))
    assert estimates_of("mwls", wrong, samples)[-1].soc == pytest.approx(cell.soc, abs=0.005)
    counted = estimates_of("mwls", wrong, samples, mix_gain=0)[-1]
    assert counted.soc == pytest.approx(cell.soc - 0.2)
