"""Finding sessions by any words about them."""

from collections import defaultdict
from typing import NamedTuple

from sqlalchemy import select

from rig.analysis.summary.tables import local_time
from rig.store import Session, Store, schema


class Entry(NamedTuple):
    """A session, and the text in which a search looks."""

    session: Session
    text: str


def read_catalogue(store: Store) -> list[Entry]:
    """Every session, newest first."""
    events = schema.events
    query = select(events.c.session_id, events.c.message).filter_by(code="note")
    notes = defaultdict(list)
    with store.database.read() as connection:
        for session_id, message in connection.execute(query):
            notes[session_id].append(message)
    return [
        Entry(session, " ".join([*_words(session), *notes[session.id]]).casefold())
        for session in reversed(store.sessions())
    ]


def _words(session: Session) -> list[str]:
    return [
        *(session.name, session.cell, session.bench, session.host, session.state, session.reason),
        f"channel:{session.channel}",
        local_time(session.started_unix_s),
        "simulated" if session.simulated else "",
    ]


def search(entries: list[Entry], query: str) -> list[Session]:
    """The sessions that match every word. `#12` is an id, and so may a plain `12` be."""
    words = query.casefold().split()
    return [
        session
        for session, text in entries
        if all(word in text or word.removeprefix("#") == str(session.id) for word in words)
    ]
