"""The colours. Measurements are cool and quiet; amber and red are kept for trouble."""

from rich.style import Style
from textual.theme import Theme

_GROUND, _SURFACE, _PANEL = "#14171c", "#1c2027", "#2a303a"
_INK, _BLUE, _GREEN = "#d8dee9", "#6cb6ff", "#7ccf92"
_AMBER, _RED, _VIOLET = "#f0b849", "#ff6b6b", "#c4a7f5"

THEME = Theme(
    "cellrig",
    primary=_BLUE,
    accent=_BLUE,
    success=_GREEN,
    warning=_AMBER,
    error=_RED,
    foreground=_INK,
    background=_GROUND,
    surface=_SURFACE,
    panel=_PANEL,
)

PLAIN = Style(color=_INK)
STRONG = Style(color="#ffffff", bold=True)
MUTED = Style(color="#8b95a5")
DIM = Style(color="#6f7989")
FAINT = Style(color="#48505e")
ACCENT = Style(color=_BLUE, bold=True)
SELECTED = Style(bgcolor=_PANEL)
GOOD = Style(color=_GREEN)
WARNING = Style(color=_AMBER)
BAD = Style(color=_RED, bold=True)


def _badge(colour: str, ink: str = _GROUND) -> Style:
    # Reversed, so that it is still a solid block on a terminal without colour.
    return Style(color=colour, bgcolor=ink, reverse=True, bold=True)


GOOD_BADGE = _badge(_GREEN)
CALM_BADGE = _badge(_BLUE)
QUIET_BADGE = _badge("#aab3c2")
WARNING_BADGE = _badge(_AMBER)
BAD_BADGE = _badge("#c9202c", "#ffffff")
SIMULATED_BADGE = _badge(_VIOLET)

VOLTAGE = Style(color=_BLUE)
CURRENT = Style(color="#5fd3c0")
TEMPERATURE = Style(color="#f2a488")
OVERLAY = Style(color="#e9d98a")
SERIES = tuple(
    Style(color=colour)
    for colour in (_BLUE, "#f2a488", _VIOLET, "#5fd3c0", "#e9d98a", "#f08fc0", "#b5d96a", _INK)
)
STEP_KINDS = {
    kind: Style(color=_INK, bgcolor=colour)
    for kind, colour in {
        "charge": "#24503a",
        "hold": "#23494d",
        "discharge": "#55363a",
        "profile": "#3d3660",
    }.items()
}
OTHER_STEP = Style(color="#aab3c2", bgcolor=_PANEL)
