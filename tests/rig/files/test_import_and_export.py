import csv
import json

import numpy as np
import pytest

from rig.analysis.source import open_source
from rig.files.exporting import export_session
from rig.files.importing import import_file
from rig.store import Flag, Sample, Setup, State, Step, Store
from rig.store.importing import importing

REST, CHARGE, DISCHARGE = [0.0] * 30, [1.0] * 360, [-2.0] * 180
PULSES = [-2.0, -2.0, 1.0, 0.0] * 10


def record(currents_a):
    """Ten seconds a row, through a cell of 50 mΩ whose voltage rises 0.5 V an Ah."""
    current_a = np.array(currents_a)
    voltage_v = 3.5 + 0.5 * np.cumsum(current_a) / 360 + 0.05 * current_a
    rows = zip(currents_a, voltage_v.tolist(), strict=True)
    lines = (f"{10 * n},{a},{v},{25 + n / 7}\n" for n, (a, v) in enumerate(rows))
    return "time_s,current_a,voltage_v,temperature_c\n" + "".join(lines)


@pytest.fixture
def store():
    with Store(create=True) as opened:
        yield opened


@pytest.fixture
def recorded(store):
    """A session as a run leaves it: counters by held current, flags, and a sensor that fails."""
    samples = [
        Sample(0, 0.0, 0.0, 3.7, 25.0, 24.9, 1, 0, 0, 0.0, 0.0, 0.0, 0.0),
        Sample(1, 0.1 + 0.2, 1 / 3, 3.8, None, 24.9, 2, 1, Flag.CLAMPED, 2.5e-5, 0.0, 1e-4, 0.0),
        Sample(2, 1.0, -2.0, 3.512, 25.1, 24.9, 3, 1, 0, 2.5e-5, 3.9e-4, 1e-4, 1.4e-3),
    ]
    steps = [
        Step(1, 0, "soak", "=cmd|'/c calc'!A1", 0.0, 0, line=2),
        Step(2, 1, "charge", "Charge", 0.0, 1, line=4),
        Step(3, 1, "profile", "Play", 0.1 + 0.2, 2, line=5),
    ]
    with importing(store, "=1+1", Setup(), "digest", "@cell") as new:
        new.add([*samples, *steps])
        new.describe(Setup(), started_unix_s=1.7e9)
    return samples


def test_import_integrates_by_the_trapezoid_rule(cli, write, store):
    path = write(record(REST + CHARGE + PULSES + DISCHARGE))
    told = json.loads(cli("import", path, "--json", "--cell", "demo-nmc", "--soc0", 0.2).out)
    time_s, current_a, voltage_v, _ = np.loadtxt(path, delimiter=",", skiprows=1).T
    last = store.last_sample(told["id"])
    net_ah = np.trapezoid(current_a, time_s) / 3600
    assert told["net_ah"] == last.charge_ah - last.discharge_ah == pytest.approx(net_ah)
    net_wh = np.trapezoid(current_a * voltage_v, time_s) / 3600
    assert last.charge_wh - last.discharge_wh == pytest.approx(net_wh)
    session = store.session("last")
    assert (session.state, session.samples, session.cell) == (State.IMPORTED, 610, "demo-nmc")
    source = open_source("last")
    assert (source.cell.id, source.soc0) == ("demo-nmc", 0.2)


def test_steps_and_cycles_come_from_the_current_when_the_file_has_none(write, store):
    pulse = [-2.0] + [0.0] * 30
    import_file(write(record((CHARGE + REST + pulse + PULSES + DISCHARGE) * 2)), None)
    steps = store.steps(1)
    kinds = ["charge", "rest", "discharge", "rest", "profile", "discharge"]
    assert [step.kind for step in steps] == kinds * 2
    assert [step.first_seq for step in steps[:6]] == [0, 360, 390, 391, 421, 461]
    assert [step.cycle for step in steps] == [1] * 6 + [2] * 6
    assert steps[5].text == "Discharge at 2 A"


def test_a_files_own_steps_and_cycles_win_and_never_count_down(write, store):
    rows = [(7, 5, 1), (7, 5, 1), (8, 5, 1), (7, 6, -1), (7, 1, -1)]
    lines = "".join(f"{n},{a},3.7,{step},{cycle},0\n" for n, (step, cycle, a) in enumerate(rows))
    import_file(write(f"time_s,current_a,voltage_v,step,cycle,temperature_c\n{lines}"), None)
    samples = store.samples(1)
    assert [(s.step, s.cycle) for s in samples] == [(1, 5), (1, 5), (2, 5), (3, 6), (4, 7)]
    assert {sample.temperature_c for sample in samples} == {None}


def test_the_same_samples_are_imported_once_however_they_are_saved(cli, write, store):
    text = record(REST + PULSES)
    assert "as session 1" in cli("import", write(text)).out
    again = cli("import", write(text.replace(",", ";").replace(".", ",").encode("utf-16"), "b.txt"))
    assert (again.status, "already imported, as session 1" in again.out) == (0, True)
    assert "session 2" in cli("import", write(text), "--positive", "discharge").out
    assert len(store.sessions()) == 2


def test_flags_map_columns_units_and_sign(cli, write, store):
    path = write("tick;load;cell [x];ntc\n0;0;3700;77\n2;500;3650;77\n")
    refused = cli("import", path)
    assert refused.status == 2
    assert "--time-column NAME --current-column NAME --voltage-column NAME" in refused.err
    flags = (
        "--time-column TICK --time-unit min --current-column 2 --current-unit mA "
        "--voltage-column cell --voltage-unit mV --positive discharge "
        "--temperature-column ntc --temperature-unit F"
    )
    assert cli("import", path, *flags.split()).err == ""
    assert store.last_sample(1)[1:5] == pytest.approx((120, -0.5, 3.65, 25))


def test_rows_left_out_are_told_and_kept_with_the_session(cli, write, store):
    result = cli("import", write(record(REST) + "Total,,,\n"))
    assert "Left out 1 row" in result.err
    assert "line 32" in store.events(1)[0].message


def test_a_refused_file_touches_no_database(cli, write, tmp_path):
    assert cli("import", write(record(REST) + record(REST))).status == 2
    assert not (tmp_path / "cellrig.db").exists()


@pytest.mark.parametrize("name", ["out.bdf.csv", "out.bdf.parquet"])
def test_an_export_imports_again_to_the_same_session(cli, store, recorded, tmp_path, name):
    assert cli("export", "last", "-o", tmp_path / name).status == 0
    assert cli("import", tmp_path / name).err == ""
    assert store.samples(2) == recorded
    assert [step[:3] for step in store.steps(2)] == [step[:3] for step in store.steps(1)]
    assert store.session(2).started_unix_s == 1.7e9
    from_file, from_session = open_source(tmp_path / name).load(), open_source("1").load()
    np.testing.assert_array_equal(from_file[:4], from_session[:4])


def test_an_export_cut_short_at_the_top_counts_from_its_first_row(cli, store, recorded, tmp_path):
    path = tmp_path / "out.bdf.csv"
    export_session(store, 1, path)
    header, _, *rest = path.read_text().splitlines()
    path.write_text("\n".join([header, *rest]))
    cli("import", path)
    last = store.last_sample(2)
    assert (last.charge_ah, last.discharge_ah) == (0, recorded[-1].discharge_ah)


def test_an_export_has_the_formats_labels_and_no_users_text(store, recorded, tmp_path):
    export_session(store, 1, tmp_path / "out.bdf.csv")
    with (tmp_path / "out.bdf.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["Test Time / s"]) for row in rows] == [0, 0.1 + 0.2, 1]
    assert [float(row["Current / A"]) for row in rows] == [0, 1 / 3, -2]
    assert [row["Surface Temperature / degC"] for row in rows] == ["25.0", "", "25.1"]
    assert [row["Step ID"] + row["Step Type"] for row in rows] == ["2SOAK", "4CHARGE", "5PROFILE"]
    assert not any(cell.startswith(("=", "@")) for row in rows for cell in row.values())


def test_exports_pass_the_formats_own_validator(store, recorded, tmp_path):
    bdf = pytest.importorskip("bdf")
    for name in ("out.bdf.csv", "out.bdf.parquet"):
        assert export_session(store, 1, tmp_path / name) == 3
        verdict = bdf.validate(tmp_path / name)
        assert verdict["ok"]
        assert verdict["time_stats"]["monotonic"]


def test_a_long_record_streams_in_and_out_with_progress(write, store, tmp_path):
    path, fractions = write(record((CHARGE + DISCHARGE) * 40)), []
    import_file(path, None, progress=fractions.append)
    assert fractions == sorted(fractions)
    assert (len(fractions) > 4, fractions[-1]) == (True, 1)
    export_session(store, 1, tmp_path / "out.bdf.csv")
    exported = np.loadtxt(tmp_path / "out.bdf.csv", delimiter=",", skiprows=1, usecols=(0, 2, 1, 3))
    np.testing.assert_array_equal(
        exported[:, :3], np.loadtxt(path, delimiter=",", skiprows=1)[:, :3]
    )
    np.testing.assert_array_equal(exported[:, 3], np.arange(21600) // 540 + 1)


@pytest.mark.parametrize(
    ("name", "message"), [("out.xlsx", ".bdf.csv or .bdf.parquet"), ("no/out.csv", "not exist")]
)
def test_a_wrong_export_name_is_refused(cli, recorded, tmp_path, name, message):
    result = cli("export", 1, "-o", tmp_path / name)
    assert (result.status, message in result.err) == (2, True)


def test_a_file_source_needs_no_database_and_can_be_read_twice(write, tmp_path):
    source = open_source(str(write("time_s,current_a,voltage_v\n0,1,3.7\n1,x,3.7\n2,1,3.8\n")))
    assert source.load().time_s.tolist() == source.load().time_s.tolist() == [0, 2]
    assert np.isnan(source.load().temperature_c).all()
    assert len(source.notes) == 1
    assert not (tmp_path / "cellrig.db").exists()
