import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rig.store import Sample
from rig.store.traces import Series
from rig.tui.drawing import palette
from rig.tui.drawing.axes import Axis, linear_axis
from rig.tui.drawing.chart import MARGIN, Chart, Line, draw_chart
from rig.tui.drawing.estimates import estimator_styles
from rig.tui.drawing.plots import estimate_chart
from rig.tui.reading.history import BUCKETS, History
from rig.tui.reading.series import with_gaps
from rig.tui.reading.span import Span
from tests.rig.tui.driving import Run, estimate

# Unicode's numbering of the braille dots, as (row, column).
DOTS = [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1), (3, 0), (3, 1)]


def drawn(chart, end_s, width=57, height=11):
    """The lit dots as (row, column), and the row of dots that each label stands for."""
    lines = [line.plain for line in draw_chart(chart, Axis(0, end_s, {}), width, height)[1:]]
    dots = {
        (4 * y + row, 2 * x + column)
        for y, line in enumerate(lines)
        for x, character in enumerate(line[MARGIN:])
        for bit, (row, column) in enumerate(DOTS)
        if 0x2800 <= ord(character) <= 0x28FF and ord(character) >> bit & 1
    }
    labels = {
        float(line[: MARGIN - 1]): 4 * y + 1 for y, line in enumerate(lines) if "┤" in line[:MARGIN]
    }
    return dots, labels


def chart_of(time_s, values, **options):
    return Chart(
        "",
        [Line(Series(np.array(time_s, float), np.array(values, float)), palette.PLAIN)],
        **options,
    )


@pytest.mark.parametrize("height", [4, 7, 11, 30])
def test_a_ramp_is_drawn_where_its_labels_say(height):
    dots, labels = drawn(chart_of([0, 99], [2.5, 4.2]), 99, height=height)
    assert len(labels) >= 2
    slope, offset = np.polyfit(list(labels.values()), list(labels), 1)
    assert {column for _, column in dots} == set(range(100))
    for row, column in dots:
        assert slope * row + offset == pytest.approx(2.5 + 1.7 * column / 99, abs=0.01 - slope / 2)


@given(
    st.lists(st.floats() | st.sampled_from([3.7, 3.7 + 4e-16, 9.9e37]), max_size=8),
    st.booleans(),
    st.integers(0, 30),
    st.integers(0, 12),
)
def test_any_values_fit_any_size(values, logarithmic, width, height):
    chart = chart_of(range(len(values)), values, logarithmic=logarithmic)
    lines = draw_chart(chart, Axis(0, 8, {}), width, height)
    assert len(lines) <= height
    assert all(line.cell_len <= max(width, MARGIN + len(chart.when_empty)) for line in lines)


@given(st.floats(-1e4, 1e4), st.floats(0, 1e4), st.integers(1, 60))
def test_an_axis_holds_its_values_to_within_half_a_dot(low, span, rows):
    axis = linear_axis(low, low + span, rows, 1e-3)
    half_dot = (axis.high - axis.low) / (4 * rows - 1) / 2
    assert axis.low - half_dot < low <= low + span < axis.high + half_dot
    assert len(set(axis.ticks.values())) == len(axis.ticks)
    assert all(float(label) == pytest.approx(value) for value, label in axis.ticks.items())


def test_spikes_survive_a_long_watch_in_bounded_memory(store):
    run = Run(store)
    history, spikes_s = History(store, run.id), range(1234, 20_000, 3000)
    for start in range(41, 20_000, 500):
        run.add(
            *(
                Sample(
                    n, n, 0, 3.6 + (n in spikes_s) + n % 7 / 1e3, None, None, 2, 0, 0, 0, 0, 0, 0
                )
                for n in range(start, start + 500)
            )
        )
        session = store.session(run.id)
        time_s, values = history.signals(session, 0, session.duration_s)["voltage_v"]
        assert len(values) <= 6 * BUCKETS
    assert time_s[values > 4].tolist() == list(spikes_s)
    dots, _ = drawn(chart_of(time_s, values), session.duration_s)
    assert len({column for row, column in dots if row < 10}) == len(spikes_s)
    zoomed = history.signals(session, 19_900, session.duration_s)["voltage_v"]
    assert zoomed.time_s.tolist() == list(range(19_900, session.samples))


def test_an_invalid_estimate_is_never_part_of_a_line(store):
    run = Run(store)
    run.add(
        *(
            estimate(
                "errls", t, valid=not 4000 <= t < 6000, r0_ohm=9.0 if 4000 <= t < 6000 else 0.07
            )
            for t in range(0, 10_000, 2)
        )
    )
    tracks = History(store, run.id).tracks(["errls"], 0, 10_000)
    dots, labels = drawn(estimate_chart("r0_ohm", tracks, {"errls": palette.PLAIN}), 10_000)
    assert max(labels) < 71
    blank = set(range(100)) - {column for _, column in dots}
    assert set(range(41, 59)) <= blank <= set(range(40, 60))
    assert np.isfinite(tracks["errls"].fields["covariance_norm"].values).all()


def test_estimators_that_agree_do_not_hide_each_other(store):
    run, styles = Run(store), estimator_styles(["errls", "mwls", "ekf"])
    run.add(*(estimate(name, time_s) for name in styles for time_s in (0, 40)))
    chart = estimate_chart("r0_ohm", History(store, run.id).tracks(styles, 0, 40), styles)
    lines = draw_chart(chart, Axis(0, 40, {}), 40, 5)
    assert {span.style for line in lines for span in line.spans} >= set(styles.values())


@pytest.mark.parametrize("gap_s", [20, 70])
def test_no_line_is_drawn_across_an_interruption(gap_s):
    time_s = np.array([*range(21), *range(70, 100)], float)
    broken = with_gaps({"v": Series(time_s, time_s)}, [gap_s])["v"]
    dots, _ = drawn(chart_of(*broken), 99)
    assert {column for _, column in dots} == set(time_s)


@given(
    st.lists(st.tuples(st.floats(0.01, 100), st.floats(0, 1), st.floats(-5, 5)), max_size=6),
    st.floats(0, 2e6),
    st.floats(10, 3e6),
)
def test_a_window_stays_within_its_record(moves, first_s, length_s):
    span, extent = Span(), (first_s, first_s + length_s)
    for factor, about, widths in moves:
        span = span.zoomed(factor, about, extent).panned(widths, extent)
        start_s, end_s = span.within(extent)
        assert extent[0] <= start_s < end_s <= extent[1]
    assert span.panned(1e12, extent).follows
