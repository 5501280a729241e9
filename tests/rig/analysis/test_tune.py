import json
import math

import numpy as np
import pytest

from tests.estimators.circuits import TrueCell, noisy, varying
from tests.rig.analysis.test_replay import CELL, write_record


@pytest.fixture
def record(tmp_path):
    return write_record(tmp_path / "record.csv", noisy(TrueCell().play(varying(800)), 1e-3, 1e-3))


def test_mwls_is_searched_within_the_papers_bounds(cli, record):
    found = json.loads(cli("tune", record, "--estimator", "mwls", "--tau", 20, "--json").out)
    assert len(found["map"]) > 20
    for trial in found["map"]:
        window_s, cutoff_hz = trial["settings"]["window_s"], trial["settings"]["cutoff_hz"]
        assert window_s >= 20 * 20 / 10
        assert 0.5 / (2 * math.pi * 20) <= cutoff_hz <= 20 / (2 * window_s)
    errors_v = [trial["error_v"] for trial in (found["before"], *found["map"]) if trial["error_v"]]
    assert found["best"]["error_v"] == min(errors_v)


def test_the_time_constant_of_a_slow_record_is_not_the_ocvs_slope(cli, tmp_path):
    samples = TrueCell(soc=0.95).play(0.5 * varying(500, hold=2) - 0.5, step_s=10.0)
    path = write_record(tmp_path / "slow.csv", samples)
    found = json.loads(cli("tune", path, "--estimator", "mwls", "--json").out)
    assert found["bounds"]["tau_s"] == pytest.approx(20, rel=0.3)


def test_the_best_is_kept_in_the_cell_file_and_then_used(cli, record, tmp_path):
    cell = tmp_path / "cell.toml"
    cell.write_text(CELL + "[estimators.mwls]\npoints = 10\n", encoding="utf-8")
    options = ("--estimator", "errls", "--json")
    best = json.loads(cli("tune", record, *options, "--set", "r_inf=2e-4", "-o", cell).out)["best"]
    assert best["settings"]["r_inf"] == 2e-4
    (replayed,) = json.loads(cli("replay", record, *options, "--cell", cell).out)
    assert (replayed["settings"], replayed["sixty_s_rmse_v"]) == (best["settings"], best["error_v"])
    assert all(kept in cell.read_text(encoding="utf-8") for kept in ("# mine", "points = 10"))


def test_a_cell_that_changes_asks_for_a_shorter_memory_than_a_noisy_one(cli, tmp_path):
    def best(samples):
        path = write_record(tmp_path / "one.csv", samples)
        result = cli("tune", path, "--estimator", "ffrls")
        (starred,) = (line for line in result.out.splitlines() if "*" in line)
        return float(starred.split()[0])

    steady, changing, samples = TrueCell(volts_per_soc=0), TrueCell(volts_per_soc=0), []
    for seed in range(10):
        samples += changing.play(varying(100, seed))
        changing.r0_ohm *= 1.05
    assert best(samples) < best(noisy(steady.play(varying(1000)), 1e-4, 2e-4))


@pytest.mark.parametrize(
    ("c_rates", "options", "message"),
    [
        (varying(100), [], "too short"),
        (np.zeros(400), [], "keeps changing"),
        (varying(400), ["-o", "new.toml"], "Add --cell"),
        (varying(400), ["-o", "map.csv"], "ends in .toml"),
        (varying(400), ["--tau", "0"], "--tau is 0"),
    ],
)
def test_what_cannot_be_tuned_is_refused(cli, tmp_path, monkeypatch, c_rates, options, message):
    monkeypatch.chdir(tmp_path)
    path = write_record(tmp_path / "record.csv", TrueCell().play(c_rates))
    result = cli("tune", path, "--estimator", "mwls", *options)
    assert result.status == 2
    assert message in result.err
