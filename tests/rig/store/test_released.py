"""What each release stored opens whole. Nothing in `released/` is ever rewritten.

Each database holds a cycling test that a fault cut short, a tripped one, and an import.
"""

import shutil
import socket
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from rig.store import Store

RELEASES = sorted((Path(__file__).parent / "released").iterdir())


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path, monkeypatch):
    shutil.copytree(request.param, tmp_path / "lab")
    monkeypatch.chdir(tmp_path / "lab")
    monkeypatch.setenv("CELLRIG_DB", "sessions.db")
    with closing(sqlite3.connect("sessions.db")) as connection, connection:
        connection.execute("UPDATE sessions SET host = ?", [socket.gethostname()])
    return request.param


def as_written(release, table, columns):
    address = f"{(release / 'sessions.db').as_uri()}?immutable=1"
    with closing(sqlite3.connect(address, uri=True)) as connection:
        return connection.execute(f"SELECT session_id, {columns} FROM {table}").fetchall()


@pytest.mark.parametrize(
    ("table", "columns"),
    [
        ("samples", "seq, time_s, current_a, voltage_v, temperature_c, step, cycle, discharge_ah"),
        ("steps", "number, text, ended_by"),
        ("events", "number, severity, message, acknowledged"),
        ("capacities", "number, capacity_ah, health"),
        ("aftermath", "time_s, temperature_c"),
    ],
)
def test_every_row_is_read(release, table, columns):
    with Store() as store:
        read = [
            (session.id, *(getattr(row, name) for name in columns.split(", ")))
            for session in store.sessions()
            for row in getattr(store, table)(session.id)
        ]

    assert read
    assert read == as_written(release, table, columns)


def test_each_session_can_be_shown_exported_and_replayed(release, cli):
    with Store() as store:
        assert [session.state for session in store.sessions()] == ["faulted", "tripped", "imported"]
    for session in (1, 2, 3):
        assert cli("show", session).status == 0
        assert cli("export", session, "-o", f"{session}.bdf.csv").status == 0
        assert cli("replay", session, "--estimator", "errls").status == 0


def test_a_test_that_was_cut_short_goes_on_with_its_estimators(release, cli):
    assert cli("resume", 1).status == 0
    with Store() as store:
        assert [capacity.number for capacity in store.capacities(1)] == [1, 2]
        assert len(store.latest_estimates(1)) == 4
        assert "estimator-failed" not in [event.code for event in store.events(1)]


def test_its_plan_bench_and_cell_files_still_run(release, cli):
    result = cli(
        "check", "test.plan", "--bench", "bench.toml", "--cell", "cell.toml", "--soc0", 0.9
    )

    assert result.status == 0, result.out
