"""Finding sessions by any words about them."""

from collections import defaultdict
from typing import NamedTuple

from sqlalchemy import select

from rig.analysis.summary.tables import local_time
from rig.store import Session, State, Store, schema


class Entry(NamedTuple):
    """A session, and the text in which a search looks."""

    session: Session
    length_s: float
    text: str


def read_catalogue(store: Store) -> list[Entry]:
    """Every session, newest first."""
    events, sessions, samples = schema.events, schema.sessions, schema.samples
    noted = select(events.c.session_id, events.c.message).filter_by(code="note")
    # An imported record keeps its file's time, which need not start at 0.
    first = select(samples.c.time_s).filter_by(session_id=sessions.c.id, seq=0).scalar_subquery()
    imported = select(sessions.c.id, first).where(sessions.c.state == State.IMPORTED)
    notes = defaultdict(list)
    with store.database.read() as connection:
        for session_id, message in connection.execute(noted):
            notes[session_id].append(message)
        first_s = {row[0]: row[1] for row in connection.execute(imported)}
    return [
        Entry(
            session,
            session.duration_s - (first_s.get(session.id) or 0.0),
            " ".join([*_words(session), *notes[session.id]]).casefold(),
        )
        for session in reversed(store.sessions())
    ]


def _words(session: Session) -> list[str]:
    return [
        *(session.name, session.cell, session.bench, session.host, session.state, session.reason),
        f"channel:{session.channel}",
        local_time(session.started_unix_s),
        "simulated" if session.simulated else "",
    ]


def search(entries: list[Entry], query: str) -> list[Entry]:
    """The entries that match every word. `#12` is an id."""
    words = query.casefold().split()
    return [
        entry
        for entry in entries
        if all(word in entry.text or word == f"#{entry.session.id}" for word in words)
    ]
