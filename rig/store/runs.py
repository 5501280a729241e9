"""Opening, taking over and closing the sessions of a run."""

import time
from collections.abc import Mapping
from pathlib import Path

import psutil
from sqlalchemy import select

from rig.errors import InputError
from rig.store import schema, writing
from rig.store.database import locate
from rig.store.records import Event, Setup, Severity, State, StateChange
from rig.store.store import Store, as_session

_NETWORK_FILE_SYSTEMS = ("nfs", "cifs", "smb", "fuse.sshfs", "fuse.gvfs", "davfs", "afpfs", "9p")


def open_sessions(
    store: Store, run_key: str, name: str, bench: str, setups: Mapping[str, Setup]
) -> dict[str, int]:
    """Add a running session for each channel, and return their ids."""
    with store.database.write() as connection:
        return {
            channel: writing.create_session(
                connection,
                setup,
                name=name,
                state=State.RUNNING,
                run_key=run_key,
                bench=bench,
                channel=channel,
                started_unix_s=time.time(),
            )
            for channel, setup in setups.items()
        }


def take_over(store: Store, samples_by_session: Mapping[int, int]) -> None:
    """Make this process the controller of sessions that still end where it thinks that they do."""
    with store.database.write() as connection:
        for session_id, samples in samples_by_session.items():
            row = connection.execute(select(schema.sessions).filter_by(id=session_id)).one()
            if as_session(row).state.is_live or row.samples != samples:
                raise InputError(f"session {session_id} has just been resumed by another process.")
            writing.append(
                connection,
                session_id,
                [StateChange(State.RUNNING)],
                heartbeat_unix_s=time.time(),
                **writing.controller_columns(),
            )


def report_from_outside(store: Store, run_key: str, channel: str, code: str, message: str) -> None:
    """Raise an alarm in a session whose controller is gone, and close it if it was left open."""
    query = select(schema.sessions).filter_by(run_key=run_key, channel=channel)
    with store.database.write() as connection:
        for row in connection.execute(query).all():
            alarm = Event(row.duration_s, time.time(), Severity.CRITICAL, code, message)
            rows: list[writing.Row] = [alarm]
            if as_session(row).state is State.INTERRUPTED:
                rows.append(StateChange(State.INTERRUPTED, message))
            writing.append(connection, row.id, rows)


def is_on_server(location: str | None) -> bool:
    """Whether `--db`, or its default, names a server. Nothing is opened."""
    return locate(location).get_backend_name() != "sqlite"


def is_on_network_drive(path: Path) -> bool:
    """Whether the file is on a share, where SQLite's locks and its log cannot be trusted."""
    if path.drive.startswith("\\\\"):
        return True
    mounts = [m for m in psutil.disk_partitions(all=True) if path.is_relative_to(m.mountpoint)]
    mount = max(mounts, key=lambda m: len(m.mountpoint), default=None)
    return mount is not None and (
        mount.fstype.startswith(_NETWORK_FILE_SYSTEMS) or "remote" in mount.opts.split(",")
    )
