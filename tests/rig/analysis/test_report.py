import base64
import json
import re

import numpy as np
import pytest

from rig.analysis.report import chapters
from rig.analysis.report.thinning import thin_with_holes
from rig.store import Capacity, Event, Flag, Setup, State, Store, StoredEstimate
from tests.rig.analysis.browser import inspect
from tests.rig.analysis.records import R0_OHM, Record

HOSTILE = '</script><img src=x onerror="window.hacked=1"><a href="x"><b>&amp;{{7*7}}%{y}<!--'
CELL = {
    "id": "A002",
    "capacity_ah": 1.0,
    "model": {"soc": [0.0, 1.0], "r0_ohm": [0.06, 0.04], "r1_ohm": [0.02] * 2, "c1_f": [1e3] * 2},
}


@pytest.fixture
def store():
    with Store(create=True) as store:
        yield store


@pytest.fixture
def report(cli, tmp_path):
    def write(*arguments):
        result = cli("report", *arguments, "-o", tmp_path / "report.html")
        assert result.status == 0, result.err
        return tmp_path / "report.html"

    return write


def curves(page):
    """The x and y of every trace, by its y axis's title and its name. Later ones win."""
    found = {}
    for text in re.findall(
        '<script type="application/json">(.*?)</script>', page.read_text("utf-8")
    ):
        figure = json.loads(text)
        for trace in figure["data"]:
            title = figure["layout"][trace["yaxis"].replace("y", "yaxis")]["title"]["text"]
            found[title, trace["name"]] = [
                np.frombuffer(base64.b64decode(trace[axis]["bdata"]), trace[axis]["dtype"])
                for axis in "xy"
            ]
    return found


def estimates(invalid=range(0)):
    for seq in range(0, 600, 5):
        values = (3.6, 9.0 if seq in invalid else 0.05, 0.02, 1000, 3.6, None, None)
        yield StoredEstimate("errls", seq, seq, *values, seq not in invalid, 2.0, 0.001, None)


def pulsing():
    record = Record().step(0, 20)
    for current_a in np.random.default_rng(0).uniform(-2, 2, 100).tolist():
        record.hold(current_a, 6)
    return record


def test_thinning_keeps_spikes_and_breaks_at_an_interruption(store, report, monkeypatch):
    monkeypatch.setattr(chapters, "_READING_BUCKETS", 400)
    record = Record().step(0, 2000)
    record.sample(-7, 1)
    record.hold(0, 2000).sample(0, 3000, Flag.AFTER_GAP)
    record.hold(0, 1000).save(store)
    minutes, current_a = curves(report(1))["Current (A)", "current"]
    assert len(minutes) <= 805
    assert minutes[np.nanargmin(current_a)] * 60 == pytest.approx(2001)
    assert np.nanmin(current_a) == -7
    (hole,) = np.flatnonzero(np.isnan(current_a))
    assert minutes[hole - 1] * 60 <= 4001 < 7001 <= minutes[hole + 1] * 60


def test_a_hole_survives_thinning():
    time_s = np.arange(10_000.0)
    values = np.where((time_s > 3000) & (time_s < 3200), np.nan, np.sin(time_s))
    kept_s, kept = thin_with_holes(time_s, values, 100)
    (hole,) = np.flatnonzero(np.isnan(kept))
    assert kept_s[hole - 1] <= 3000 < 3200 <= kept_s[hole + 1]


def test_invalid_estimates_are_neither_drawn_nor_bridged(store, report):
    setup = Setup(estimators={"errls": {}})
    Record().step(-1, 600).save(store, *estimates(invalid=range(200, 300)), setup=setup)
    drawn = curves(report(1))
    time_s, r0 = drawn["R0 (mΩ)", "errls"]
    (hole,) = np.flatnonzero(np.isnan(r0))
    assert (time_s[hole - 1], time_s[hole + 1], np.nanmax(r0)) == (195, 300, 50)
    assert np.isfinite(drawn["‖P‖", "errls"][1]).sum() == 120


def test_online_against_offline_by_counted_charge(store, report):
    setup = Setup(cell=CELL, soc0=0.5, estimators={"errls": {}})
    Record().step(-1, 600).save(store, *estimates(), setup=setup)
    drawn = curves(report(1))
    assert [list(axis) for axis in drawn["R0 (mΩ)", "offline"]] == [[0, 100], [60, 40]]
    percent, r0 = drawn["R0 (mΩ)", "errls"]
    assert (percent.min(), percent.max()) == pytest.approx((50 - 100 / 6, 50), abs=1.5)
    assert set(r0) == {50}


def test_an_import_is_replayed(store, report):
    pulsing().save(store, state=State.IMPORTED)
    assert np.nanmedian(curves(report(1))["R0 (mΩ)", "errls"][1]) == pytest.approx(
        1e3 * R0_OHM, rel=0.03
    )
    assert not any(name == "errls" for _, name in curves(report(1, "--estimator", "none")))


def test_an_imports_fade_points_to_its_end_of_life(store, report):
    record = Record(soc=0.05, period_s=20)
    for cycle in range(12):
        record.capacity_ah = 1 - 0.02 * cycle
        record.cycles(1)
    record.save(store, state=State.IMPORTED)
    # The voltage limits leave 88 % of the cell to be used.
    drawn = curves(report(1, "--estimator", "none", "--eol-ah", 0.883 * 0.6))
    assert drawn["Capacity (Ah)", "measured"][1][[0, -1]] == pytest.approx([0.883, 0.689], abs=0.01)
    assert drawn["Capacity (Ah)", "forecast"][0][-1] == pytest.approx(21, abs=3)


def test_sessions_without_samples_or_with_one(store, report):
    Record().save(store, state=State.TRIPPED, reason="the cell is reversed")
    Record().step(0, 0).save(store, state=State.IMPORTED)
    assert "the cell is reversed" in report(1, 2).read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((7, "-o", "old.html"), "no session '7'"),
        ((1, "-o", "cellrig.db"), ".html"),
        ((1, "-o", "nowhere/old.html"), "does not exist"),
        ((1, "-o", "old.html", "--estimator", "erls"), "errls"),
        ((1, "-o", "old.html", "--soc0", "80"), "0 to 1"),
        ((1, "-o", "old.html", "--eol-ah", "nan"), "above 0"),
    ],
)
def test_bad_input_leaves_the_old_file(cli, store, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.html").write_text("old")
    Record().step(0, 5).save(store)
    result = cli("report", *arguments)
    assert (result.status, cause in result.err) == (2, True)
    assert (tmp_path / "old.html").read_text() == "old"


PROBE = """
const pause = () => new Promise((resolve) => setTimeout(resolve, 600));
const plots = [...document.querySelectorAll("#session-1 .plot.time")];
const ranges = () => plots.map((plot) => [...plot.layout.xaxis.range]);
const mouse = (target, type, clientX, clientY) =>
  target.dispatchEvent(new MouseEvent(type, { bubbles: true, buttons: 1, clientX, clientY }));

const area = plots[0].querySelector(".xy3 .nsewdrag"), box = area.getBoundingClientRect();
const y = box.top + box.height / 2;
mouse(area, "mousedown", box.left + box.width / 4, y);
mouse(document, "mousemove", box.left + box.width / 2, y);
mouse(document, "mouseup", box.left + box.width / 2, y);
await pause();
const dragged = ranges();

[...document.querySelectorAll("#session-1 tr[data-span]")].find(
  (row) => row.textContent.includes("last step")).click();
await pause();
const clicked = ranges(), voltages = [...plots[0].layout.yaxis3.range];

plots[1].querySelector('[data-title="Autoscale"]').click();
await pause();
Plotly.Fx.hover(plots[0], [{ curveNumber: 0, pointNumber: 0 }]);
await pause();
return {
  dragged, clicked, voltages, whole: ranges(),
  drawn: [...document.querySelectorAll(".plot")].map((p) => p.querySelectorAll(".trace").length),
  hover: plots[0].querySelector(".hoverlayer").textContent,
  legend: document.querySelector("#overview .legendtext").textContent,
  heading: document.querySelector("#session-1 h1").textContent,
  plan: document.querySelector("#session-1 pre").textContent,
  injected: document.querySelectorAll("main img, main b, svg a").length + (window.hacked ?? 0),
  fetched: performance.getEntriesByType("resource").length,
  overflow: document.documentElement.scrollWidth > innerWidth,
};
"""


def test_in_a_browser_plots_draw_and_zoom_together_and_text_stays_text(store, report):
    setup = Setup(
        plan_name=HOSTILE,
        plan_text=HOSTILE,
        cell=CELL | {"id": HOSTILE},
        soc0=0.5,
        instruments={"cycler": HOSTILE},
        estimators={"errls": {}},
    )
    rows = [
        *estimates(),
        Event(100, 0, "critical", HOSTILE, HOSTILE),
        Event(200, 0, "info", "note", HOSTILE),
        *(Capacity(n, n, n, 1 - n / 50, 1, 0.8, n == 2, 0.9, 10 - n, 5, 12) for n in (1, 2, 3)),
    ]
    record = Record().step(-1, 500, text=HOSTILE).step(-1, 100, text="last step")
    for _ in range(2):
        record.save(store, *rows, setup=setup, name=HOSTILE, reason=HOSTILE)

    seen, console = inspect(report(1, 2), PROBE)
    assert console == []
    assert len(seen["drawn"]) == 10
    assert all(seen["drawn"])
    assert np.array(seen["dragged"]) == pytest.approx(np.array([[150, 300]] * 2), abs=2)
    assert seen["clicked"] == [[495, 605]] * 2
    assert seen["voltages"] == pytest.approx([3.33, 3.365], abs=0.005)
    assert all(low <= 0 and high >= 595 for low, high in seen["whole"])
    assert HOSTILE in seen["hover"]
    assert HOSTILE in seen["heading"]
    assert (seen["legend"], seen["plan"]) == (f"1: {HOSTILE[:30]}", HOSTILE)
    assert (seen["injected"], seen["fetched"], seen["overflow"]) == (0, 0, False)
