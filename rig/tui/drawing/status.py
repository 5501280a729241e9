"""What state a session is in: the title bar, and the banners that nobody may miss."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rich.style import Style
from rich.text import Text

from rig.store import Session, Severity, State
from rig.text import duration
from rig.tui.drawing import palette
from rig.tui.drawing.layout import fitted, spread, styled, wrapped
from rig.tui.reading.monitor import OFF_UNCONFIRMED, Snapshot

_MOST_BANNER_LINES = 6
# Symbol, style as text and style as a badge.
_LOOKS = {
    State.RUNNING: ("►", palette.GOOD, palette.GOOD_BADGE),
    State.PAUSED: ("‖", palette.WARNING, palette.WARNING_BADGE),
    State.COMPLETED: ("✓", palette.VOLTAGE, palette.CALM_BADGE),
    State.STOPPED: ("■", palette.MUTED, palette.QUIET_BADGE),
    State.TRIPPED: ("✗", palette.BAD, palette.BAD_BADGE),
    State.FAULTED: ("✗", palette.BAD, palette.BAD_BADGE),
    State.INTERRUPTED: ("✗", palette.BAD, palette.BAD_BADGE),
    State.IMPORTED: ("↓", palette.MUTED, palette.QUIET_BADGE),
}


class Banner(NamedTuple):
    """A message across the whole screen."""

    text: str
    style: Style


def state_text(state: State) -> Text:
    """A state in a list."""
    sign, style, _ = _LOOKS[state]
    return styled(f"{sign} {state}", style)


def state_badge(snapshot: Snapshot) -> Text:
    """A session's state as a solid block. Stale data never passes for running."""
    state = snapshot.session.state
    if snapshot.stale:
        return styled(" ? STALE ", palette.WARNING_BADGE)
    sign, _, style = _LOOKS[state]
    return styled(f" {sign} {state.upper()} ", style)


def simulated_badge(snapshot: Snapshot) -> Text:
    """Says that no real cell is there, and how fast time runs."""
    speed = (snapshot.setup.simulation or {}).get("speed", 1)
    pace = "" if speed == 1 else " ×max" if speed is None else f" ×{speed:g}"
    return styled(f" SIMULATED{pace} ", palette.SIMULATED_BADGE)


def simulated_mark(session: Session) -> Text:
    """What stands before a simulated cell's name in a list."""
    return Text.assemble(("SIM", palette.SIMULATED_BADGE), " ") if session.simulated else Text()


def identity(session: Session) -> str:
    """Enough to walk up to the right cell."""
    parts = [f"channel {session.channel}" if session.channel else "", session.cell]
    detail = ", ".join(filter(None, parts))
    return f"session {session.id}" + (f" ({detail})" if detail else "")


def draw_title(name: str, details: Iterable[str], badges: Iterable[Text], width: int) -> list[Text]:
    """The top line of every screen."""
    left = Text.assemble((" cellrig ", palette.ACCENT), " ", styled(name, palette.STRONG))
    left.append_text(styled("".join(f" · {detail}" for detail in details if detail), palette.MUTED))
    return [spread(left, Text(" ").join(badges), width)]


def draw_session_title(snapshot: Snapshot, width: int) -> list[Text]:
    """Which session this is, and its state."""
    session = snapshot.session
    details = [session.cell, f"ch {session.channel}" if session.channel else "", session.bench]
    badges = [simulated_badge(snapshot)] if session.simulated else []
    shown = details if width >= 100 else details[:2]
    return draw_title(
        f"#{session.id} {session.name}", shown, [*badges, state_badge(snapshot)], width
    )


def dangers(snapshot: Snapshot, *, named: bool) -> list[Banner]:
    """What must be seen from every screen. With `named`, each says which session it is about."""
    session = snapshot.session
    of = f", {identity(session)}" if named else ""
    texts = []
    if snapshot.doubt:
        texts.append(
            f"✗ OUTPUT MAY BE ON{of}: {_sentence(snapshot.doubt.message)} "
            "Switch the cycler off by hand."
        )
    # The alarm that ended a test is told by its ending.
    told = session.reason if not named and not session.state.is_live else ""
    for alarm in snapshot.critical[-2:]:
        if alarm.code != OFF_UNCONFIRMED and alarm.message not in told:
            texts.append(f"✗ ALARM{of}: {_sentence(alarm.message)}")
    if session.state == State.INTERRUPTED and snapshot.setup.plan_text and named:
        texts.append(f"✗ CONTROLLER DEAD{of}.")
    banners = [Banner(text, palette.BAD_BADGE) for text in texts]
    if snapshot.stale:
        text = f"? STALE{of}: {snapshot.stale}. These are not the cell's present readings."
        banners.append(Banner(text, palette.WARNING_BADGE))
    return banners


def ending(snapshot: Snapshot) -> list[Banner]:
    """How the session ended, if it has."""
    session = snapshot.session
    if session.state.is_live or session.state == State.IMPORTED:
        return []
    sign, quiet, style = _LOOKS[session.state]
    if session.state in (State.COMPLETED, State.STOPPED):
        style = quiet + palette.SELECTED + Style(bold=True)
    word, advice = session.state.upper(), ""
    if session.state == State.INTERRUPTED and snapshot.setup.plan_text:
        word = "CONTROLLER DEAD" if snapshot.is_local else "CONTROLLER SILENT"
        advice = f" Look at {session.host}."
        if snapshot.is_local:
            advice = f" `cellrig resume {session.id}` continues the test."
            if not snapshot.is_rescued:
                advice = f" Nothing checks the cell: see that its output is off.{advice}"
    reason = f": {_sentence(session.reason)}" if session.reason else "."
    return [Banner(f"{sign} {word} at {duration(session.duration_s)}{reason}{advice}", style)]


def local_only(hosts: Iterable[str]) -> Banner:
    """Says why the keys will not steer these runs."""
    text = f"Commands are local only: give them on {', '.join(sorted(set(hosts)))}."
    return Banner(text, palette.PLAIN + palette.SELECTED)


def _sentence(text: str) -> str:
    return text if text.endswith((".", "!", "?")) else f"{text}."


def draw_banners(banners: Sequence[Banner], width: int) -> list[Text]:
    """The banners in their order, as many as leave the screen usable."""
    lines: list[Text] = []
    for shown, banner in enumerate(banners):
        if len(lines) >= _MOST_BANNER_LINES - 1 and shown < len(banners) - 1:
            return [
                *lines,
                *draw_banners([Banner(f"and {len(banners) - shown} more", banner.style)], width),
            ]
        for line in wrapped(banner.text, width - 2, indent="  ")[:3]:
            lines.append(styled(fitted(f" {line.plain}", width).plain, banner.style))
    return lines


def alarm_count(snapshot: Snapshot) -> Text:
    """The open alarms, in a few characters."""
    if not snapshot.alarms:
        return Text()
    if any(alarm.severity == Severity.CRITICAL for alarm in snapshot.alarms):
        return styled(f"✗ {len(snapshot.alarms)}", palette.BAD)
    return styled(f"▲ {len(snapshot.alarms)}", palette.WARNING)
