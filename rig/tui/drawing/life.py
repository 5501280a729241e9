"""Capacity, state of health and remaining life in a cycling test."""

import math
from collections.abc import Sequence

import numpy as np
from rich.text import Text

from rig.store import Capacity
from rig.store.traces import Series
from rig.tui.drawing import palette
from rig.tui.drawing.axes import linear_axis
from rig.tui.drawing.chart import MARGIN, Chart, Line, draw_axis, draw_chart
from rig.tui.drawing.layout import heading, number, spread, styled


def outlook(capacities: Sequence[Capacity]) -> list[tuple[str, str]]:
    """Labelled figures from the last full discharge that was no outlier."""
    last = next((c for c in reversed(capacities) if not c.outlier), None)
    if last is None:
        return []
    life = "not known yet"
    if last.capacity_ah <= last.eol_ah:
        life = "none"
    elif last.rul_cycles is not None:
        life = f"{last.rul_cycles:.0f} cycles"
        if last.rul_low is not None:
            bounded = last.rul_high is not None and math.isfinite(last.rul_high)
            life += f" ({last.rul_low:.0f}" + (
                f" to {last.rul_high:.0f})" if bounded else " or more)"
            )
    return [
        ("Capacity", f"{number(last.capacity_ah)} Ah"),
        ("Health", f"{100 * last.health:.1f} %"),
        ("Life left", life),
    ]


def draw_life(capacities: Sequence[Capacity], width: int, height: int) -> list[Text]:
    """The figures in a line, or with more height in a list above the plot."""
    figures = [
        (styled(k, palette.MUTED), styled(v, palette.STRONG)) for k, v in outlook(capacities)
    ]
    if not figures:
        return []
    if width >= 70:
        lines = [Text("   ").join(Text(" ").join(pair) for pair in figures)]
    else:
        count = styled(f"full discharge {len(capacities)}", palette.MUTED)
        lines = [heading("Life", width, count), *(spread(*pair, width) for pair in figures)]
    if height - len(lines) >= 6:
        lines += _draw_fade(capacities, width, height - len(lines))
    return lines


def _draw_fade(capacities: Sequence[Capacity], width: int, height: int) -> list[Text]:
    across = linear_axis(1, max(len(capacities), 2), max(2, (width - MARGIN) // 16), 1)
    across = across._replace(ticks={n: f"{n:.0f}" for n in across.ticks if n.is_integer()})
    sound = [(c.number, c.capacity_ah) for c in capacities if not c.outlier]
    eol_ah = capacities[-1].eol_ah
    end_of_life = Series(np.array([across.low, across.high]), np.full(2, eol_ah))
    chart = Chart(
        "Capacity / Ah" + (" by full discharge" if width >= 70 else ""),
        [Line(end_of_life, palette.DIM), Line(Series(*np.array(sound).T), palette.VOLTAGE)],
        remark=styled(f"── end of life {number(eol_ah)}", palette.DIM),
    )
    outliers = [(c.number, styled("▲", palette.WARNING)) for c in capacities if c.outlier]
    return [*draw_chart(chart, across, width, height - 2), *draw_axis(across, width, outliers)]
