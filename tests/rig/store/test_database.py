import sqlite3
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from rig.errors import InputError, StorageError
from rig.store import NoDatabaseError, Store, database, migrations, schema
from rig.store.runs import is_on_network_drive


def sql(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


def test_the_migrations_build_exactly_the_schema(tmp_path):
    with Store(tmp_path / "a.db", create=True) as store, store.database.read() as connection:
        options = {"version_table": schema.VERSION_TABLE}
        context = MigrationContext.configure(connection, opts=options)
        assert compare_metadata(context, schema.metadata) == []
    scripts = ScriptDirectory.from_config(migrations.configuration()).walk_revisions()
    assert tuple(reversed([script.revision for script in scripts])) == schema.REVISIONS


def test_commits_are_durable_and_do_not_block_readers(tmp_path):
    path = tmp_path / "new folder" / "a %s.db"
    with Store(path, create=True) as store, store.database.write() as connection:
        assert connection.exec_driver_sql("PRAGMA synchronous").scalar() == 2
        assert connection.exec_driver_sql("PRAGMA journal_mode").scalar() == "wal"
        assert store.sessions() == []


def test_reading_makes_no_database(tmp_path):
    with pytest.raises(NoDatabaseError):
        Store(tmp_path / "typo.db")
    assert list(tmp_path.iterdir()) == []


def foreign_tables(path):
    sql(path, "CREATE TABLE sessions (mine TEXT)")


def no_database(path):
    path.write_text("time_s,current_a,voltage_v\n" * 20, encoding="ascii")


def newer(path):
    Store(path, create=True).close()
    sql(path, f"UPDATE {schema.VERSION_TABLE} SET version_num = '9999'")


@pytest.mark.parametrize(
    ("make", "words"),
    [(foreign_tables, "not a cellrig"), (no_database, "not a cellrig"), (newer, "newer cellrig")],
)
def test_a_foreign_or_newer_database_is_refused_untouched(tmp_path, make, words):
    path = tmp_path / "a.db"
    make(path)
    before = path.read_bytes()

    with pytest.raises(InputError, match=words):
        Store(path, create=True)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_migration_makes_a_backup_first_and_is_all_or_nothing(tmp_path, monkeypatch):
    path = tmp_path / "a.db"
    Store(path, create=True).close()

    def failing_upgrade(connection):
        connection.exec_driver_sql("DROP TABLE aftermath")
        connection.exec_driver_sql("DROP TABLE no_such_table")

    monkeypatch.setattr(database, "REVISIONS", (*schema.REVISIONS, "next"))
    monkeypatch.setattr(migrations, "upgrade", failing_upgrade)
    with pytest.raises(StorageError):
        Store(path)

    backup = tmp_path / f"a.db.schema-{schema.REVISIONS[-1]}.bak"
    assert sql(path, "SELECT * FROM aftermath") == sql(backup, "SELECT * FROM aftermath") == []


@pytest.mark.parametrize(("kind", "is_remote"), [("nfs4", True), ("cifs", True), ("ext4", False)])
def test_a_network_drive_is_known_by_the_nearest_mount(tmp_path, monkeypatch, kind, is_remote):
    mounts = [
        SimpleNamespace(mountpoint=tmp_path.anchor, fstype="nfs", opts="rw"),
        SimpleNamespace(mountpoint=str(tmp_path), fstype=kind, opts="rw"),
    ]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)

    assert is_on_network_drive(tmp_path / "a.db") is is_remote
