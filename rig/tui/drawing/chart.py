"""One plot in braille dots.

textual-plot draws dot by dot in Python, which costs a quarter of a second for a screen of seven
plots. A viewer shares its cores with the controller, so this works on whole arrays.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from rich.style import Style
from rich.text import Span, Text

from rig.store.traces import Array, Series
from rig.tui.drawing import palette
from rig.tui.drawing.axes import LABEL_WIDTH, Axis, linear_axis, log_axis
from rig.tui.drawing.layout import spread, styled

MARGIN = LABEL_WIDTH + 1

_TURN_WIDTH = 2
_BLANK = 0x2800
# The bit of each of a braille character's four rows and two columns.
_DOTS = np.array([[0x01, 0x08], [0x02, 0x10], [0x04, 0x20], [0x40, 0x80]])


class Line(NamedTuple):
    """A series and its colour. Later lines lie on top."""

    series: Series
    style: Style


class Mark(NamedTuple):
    """A vertical line behind the data."""

    time_s: float
    style: Style


@dataclass(frozen=True)
class Chart:
    """Lines that share a vertical axis."""

    title: str
    lines: Sequence[Line]
    scale: float = 1.0
    """From the unit of the lines to that of the title."""
    least_span: float = 1e-6
    logarithmic: bool = False
    takes_turns: bool = False
    """Whether lines that coincide are drawn in turns, so that none hides another."""
    remark: Text | None = None
    marks: Sequence[Mark] = ()
    guesses: Sequence[Series] = ()
    """Drawn as sparse grey dots, and never allowed to stretch the axis of the lines."""
    when_empty: str = "no data"


def column_of(x: float, across: Axis, width: int) -> int:
    """The character in which a value of the horizontal axis is drawn."""
    return round((x - across.low) / (across.high - across.low) * (2 * width - 1)) // 2


def draw_chart(chart: Chart, across: Axis, width: int, height: int) -> list[Text]:
    """The title, and under it the plot with its vertical axis."""
    title = styled(chart.title, palette.MUTED + Style(bold=True))
    lines = [spread(title, chart.remark, width) if chart.remark else title]
    columns, rows = width - MARGIN, height - 1
    if columns < 2 or rows < 1:
        return lines[:height]
    visible = [_visible(line.series, chart, across) for line in chart.lines]
    guesses = [_visible(series, chart, across) for series in chart.guesses]
    values = _finite(visible)
    if not len(values) and len(guessed := _finite(guesses)):
        values = np.quantile(guessed, [0.02, 0.98])
    if not len(values):
        body = [Text() for _ in range(rows)]
        body[(rows - 1) // 2] = styled(chart.when_empty.center(columns), palette.MUTED)
        return lines + [_labelled("", line) for line in body]
    low, high = float(values.min()), float(values.max())
    up = (
        log_axis(low, high, rows)
        if chart.logarithmic
        else linear_axis(low, high, rows, chart.least_span)
    )
    labels = {round(_dot_row(value, up, rows)) // 4: label for value, label in up.ticks.items()}
    body = _body(chart, visible, guesses, across, up, columns, rows)
    return lines + [_labelled(labels.get(row, ""), line) for row, line in enumerate(body)]


def _labelled(label: str, line: Text) -> Text:
    side = (label.rjust(LABEL_WIDTH), palette.MUTED)
    return Text.assemble(side, ("┤" if label else "│", palette.FAINT), line)


def _visible(series: Series, chart: Chart, across: Axis) -> Series:
    inside = (series.time_s >= across.low) & (series.time_s <= across.high)
    with np.errstate(all="ignore"):
        values = series.values[inside] * chart.scale
        values = np.log10(values) if chart.logarithmic else values
    # The bound leaves room to take differences.
    return Series(series.time_s[inside], np.where(np.abs(values) < 1e300, values, np.nan))


def _finite(visible: list[Series]) -> Array:
    values = np.concatenate([np.empty(0), *(series.values for series in visible)])
    return np.compress(np.isfinite(values), values)


def _dot_row(value: float, up: Axis, rows: int) -> float:
    return (up.high - value) / (up.high - up.low) * (4 * rows - 1)


def _body(
    chart: Chart,
    visible: list[Series],
    guesses: list[Series],
    across: Axis,
    up: Axis,
    columns: int,
    rows: int,
) -> list[Text]:
    codes, owners, heights = np.zeros((3, rows, columns), dtype=np.int64)
    turns = np.arange(columns) // _TURN_WIDTH * chart.takes_turns
    for owner, series in enumerate([*guesses, *visible]):
        x = (series.time_s - across.low) / (across.high - across.low) * (2 * columns - 1)
        y = (up.high - series.values) / (up.high - up.low) * (4 * rows - 1)
        top, bottom = _extremes(x, y, 2 * columns)
        height = np.zeros_like(turns)
        if owner < len(guesses):
            top = bottom = np.where(np.arange(len(top)) % 4, np.nan, (top + bottom) / 2)
        else:
            height += 1 + (owner - len(guesses) + turns) % len(visible)
        dots = _braille(top, bottom, rows)
        # A character has one colour, so dots beneath would pass for those of the line on top.
        on_top = (dots > 0) & (height >= heights)
        codes, owners = np.where(on_top, dots, codes), np.where(on_top, owner, owners)
        heights = np.where(on_top, height, heights)
    characters = np.where(codes, _BLANK + codes, ord(" "))
    styles = [palette.DIM] * len(guesses) + [line.style for line in chart.lines]
    marked = {
        column_of(mark.time_s, across, columns): mark.style
        for mark in chart.marks
        if across.low <= mark.time_s <= across.high
    }
    for column, style in marked.items():
        free = codes[:, column] == 0
        characters[free, column], owners[free, column] = ord("┊"), len(styles)
        styles.append(style)
    return [_row(*row, styles) for row in zip(characters, owners, strict=True)]


def _extremes(x: Array, y: Array, count: int) -> tuple[Array, Array]:
    """The least and the greatest y of a line in each column of dots. NaN where it is broken."""
    if not len(x):
        return np.full(count, np.nan), np.full(count, np.nan)
    edges = np.interp(np.arange(count + 1) - 0.5, x, y, left=np.nan, right=np.nan)
    least, greatest = np.fmin(edges[:-1], edges[1:]), np.fmax(edges[:-1], edges[1:])
    np.fmin.at(least, np.rint(x).astype(np.intp), y)
    np.fmax.at(greatest, np.rint(x).astype(np.intp), y)
    return least, greatest


def _braille(top: Array, bottom: Array, rows: int) -> NDArray[np.int64]:
    """The bits of the characters that fill each column of dots from its top to its bottom."""
    dot_rows = np.arange(4 * rows)[:, np.newaxis]
    lit = (dot_rows >= np.rint(top)) & (dot_rows <= np.rint(bottom))
    bits: NDArray[np.int64] = np.einsum("aibj,ij->ab", lit.reshape(rows, 4, -1, 2), _DOTS)
    return bits


def _row(characters: NDArray[np.int64], owners: NDArray[np.int64], styles: list[Style]) -> Text:
    # A space takes the colour before it, which makes for few and long runs.
    inked = np.flatnonzero(characters != ord(" "))
    starts = inked[np.diff(owners[inked], prepend=-1) != 0].tolist()
    spans = [
        Span(start, end, styles[owners[start]])
        for start, end in zip(starts, [*starts[1:], len(characters)], strict=False)
    ]
    return Text(characters.astype("<u4").tobytes().decode("utf-32-le"), spans=spans)


def draw_axis(across: Axis, width: int, symbols: Sequence[tuple[float, Text]] = ()) -> list[Text]:
    """The horizontal axis and its labels. Each symbol is one character, set on the axis."""
    columns = width - MARGIN
    if columns < 2:
        return [Text(), Text()]
    cells: list[Text | tuple[str, Style]] = [("─", palette.FAINT)] * columns
    labels = ""
    for value, label in across.ticks.items():
        column = column_of(value, across, columns)
        cells[column] = ("┬", palette.FAINT)
        start = min(MARGIN + column - len(label) // 2, width - len(label))
        if start > len(labels):
            labels = labels.ljust(start) + label
    for value, symbol in symbols:
        if across.low <= value <= across.high:
            cells[column_of(value, across, columns)] = symbol
    rule = Text.assemble(("└".rjust(MARGIN), palette.FAINT), *cells)
    return [rule, styled(labels, palette.MUTED)]
