"use strict";

const CONFIG = {
  responsive: true,
  displaylogo: false,
  doubleClick: "autosize",
  showTips: false,
  modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]],
};

function unpack({ dtype, bdata }) {
  const bytes = Uint8Array.from(atob(bdata), (character) => character.charCodeAt(0));
  return new (dtype === "f8" ? Float64Array : Float32Array)(bytes.buffer);
}

// The layout that shows a span of x, or all of it, with each y axis fitted to what is in view.
function view(plot, span) {
  const changes = span ? { "xaxis.range": [...span] } : { "xaxis.autorange": true };
  for (const [name, axis] of Object.entries(plot.layout)) {
    if (!name.startsWith("yaxis") || axis.fixedrange) continue;
    let [low, high] = [Infinity, -Infinity];
    for (const { x, y, yaxis, visible } of span ? plot.data : []) {
      if (yaxis !== name.replace("axis", "") || visible === "legendonly") continue;
      x.forEach((at, index) => {
        const value = axis.type === "log" ? Math.log10(y[index]) : y[index];
        if (at < span[0] || at > span[1] || !Number.isFinite(value)) return;
        [low, high] = [Math.min(low, value), Math.max(high, value)];
      });
    }
    const margin = 0.06 * (high - low);
    if (margin > 0) changes[`${name}.range`] = [low - margin, high + margin];
    else changes[`${name}.autorange`] = true;
  }
  return changes;
}

// A session's plots against time zoom together.
function timePlots(element) {
  return [...element.closest("article").querySelectorAll(".plot.time")];
}

function follow(plot, changes) {
  if (!("xaxis.range[0]" in changes || changes["xaxis.autorange"]) || plot.following) return;
  const span = changes["xaxis.autorange"] ? null : plot.layout.xaxis.range;
  const choseY = span && Object.keys(changes).some((key) => key.startsWith("yaxis"));
  zoom(timePlots(plot).filter((other) => other !== plot || !choseY), span);
}

async function zoom(plots, span) {
  await Promise.all(
    plots.map(async (plot) => {
      plot.following = true;
      await Plotly.relayout(plot, view(plot, span));
      plot.following = false;
    }),
  );
}

async function draw() {
  for (const plot of document.querySelectorAll(".plot")) {
    const { data, layout } = JSON.parse(plot.nextElementSibling.textContent);
    const traces = data.map((trace) => ({ ...trace, x: unpack(trace.x), y: unpack(trace.y) }));
    await Plotly.newPlot(plot, traces, layout, CONFIG);
    if (plot.matches(".time")) plot.on("plotly_relayout", (changes) => follow(plot, changes));
  }
}

document.addEventListener("click", ({ target }) => {
  const row = target.closest("tr[data-span]");
  if (!row || !document.getSelection().isCollapsed) return;
  const plots = timePlots(row);
  zoom(plots, JSON.parse(row.dataset.span));
  plots[0]?.scrollIntoView({ behavior: "smooth", block: "center" });
});

const drawn = draw();
