
// A train that is chosen in the replay or in any chart is highlighted in all that show the same episode.

const HIGHLIGHT = "#111111";
const POINTS_A_NAME = 16;
const bar = document.getElementById("chosen");
const tellReplay = (name, detail) => document.dispatchEvent(new CustomEvent(name, { detail }));
const showsDeadlock = (chart) => chart.box.id === "deadlock"; // all other charts show the first episode
const escaped = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
const isLine = (trace) => trace.mode === "lines";
let clicked = null; // the chart in which the train was chosen, which keeps its view

function pointsOf(trace, name) {
  return (trace.customdata ?? []).flatMap((train, point) => (train === name ? [point] : []));
}

// The train's line is drawn again, on top of the others and with its name along it.
function overlayOf(chart, name) {
  const overlay = { x: [], y: [], hovertext: [] };
  for (const trace of chart.data.filter(isLine)) {
    for (const point of pointsOf(trace, name)) for (const key in overlay) overlay[key].push(trace[key][point]);
  }
  const text = overlay.x.map((_, point) => (point % POINTS_A_NAME ? "" : escaped(name)));
  const look = { line: { color: HIGHLIGHT, width: 3.5 }, textfont: { color: HIGHLIGHT, size: 13, weight: "bold" } };
  return { ...overlay, ...look, text, name: escaped(name), mode: "lines+text", textposition: "top right", hoverinfo: "text", meta: "chosen" };
}

// Plotly would keep light labels on the spans that it fades.
function labelledSpans(trace, name) {
  const color = trace.customdata.map((train) => (train === name ? "#ffffff" : HIGHLIGHT));
  return { insidetextfont: { color }, selected: { marker: { color: HIGHLIGHT } }, unselected: { marker: { opacity: 0.3 } } };
}

function timesOf(chart, name) {
  const ends = (trace, point) => (trace.base ? [trace.base[point], trace.base[point] + trace.x[point]] : [trace.x[point]]);
  return chart.data.flatMap((trace) => pointsOf(trace, name).flatMap((point) => ends(trace, point))).filter((x) => x !== null);
}

function highlight(chart, name) {
  chart.highlighted = name;
  const { data } = fitted(chart, chart.width);
  const layout = { ...chart.box.layout, shapes: [] };
  if (data.some((trace) => trace.customdata?.includes(name))) {
    for (const trace of data) {
      if (isLine(trace)) trace.opacity = 0.35;
      else if (trace.customdata) trace.selectedpoints = pointsOf(trace, name);
      if (trace.base && trace.text.length) Object.assign(trace, labelledSpans(trace, name));
    }
    const overlay = overlayOf(chart, name);
    if (overlay.x.length) data.push(overlay);
    const times = chart.clock && chart !== clicked ? timesOf(chart, name) : [];
    if (times.length) {
      const [first, last] = [Math.min(...times), Math.max(...times)];
      const margin = Math.max(0.1 * (last - first), 5 * chart.clock.tick);
      layout.xaxis = { ...layout.xaxis, autorange: false, range: [first - 2 * margin, last + margin] };
    }
  }
  Plotly.react(chart.box, data, layout, settings);
}

function showWait(chart, { since, until }) {
  const at = (tick) => chart.clock.zero + tick * chart.clock.tick;
  const margin = Math.max(30, 2 * (until - since));
  const band = { type: "rect", x0: at(since), x1: at(until), yref: "paper", y0: 0, y1: 1, layer: "below" };
  const shapes = [{ ...band, fillcolor: "#ffd21f", opacity: 0.35, line: { width: 0 } }];
  Plotly.relayout(chart.box, { "xaxis.range": [at(since - margin), at(until + margin)], shapes });
}

const linked = charts.filter((chart) => chart.data.some((trace) => trace.customdata));

document.addEventListener("trainchosen", async ({ detail: { name, text, isFirstEpisode, isDeadlockEpisode } }) => {
  bar.hidden = name === null;
  bar.firstElementChild.textContent = text;
  document.documentElement.style.scrollPaddingBottom = `${bar.offsetHeight}px`;
  await drawn;
  for (const chart of linked) {
    const own = (showsDeadlock(chart) ? isDeadlockEpisode : isFirstEpisode) ? name : null;
    if (own !== (chart.highlighted ?? null)) highlight(chart, own);
  }
  clicked = null;
});

document.addEventListener("waitchosen", async ({ detail: wait }) => {
  await drawn;
  const timed = charts.filter((chart) => chart.clock);
  for (const chart of timed) showWait(chart, wait);
  if (!wait.hasMap) timed[0]?.box.scrollIntoView({ block: "nearest" });
});

drawn.then(() => {
  for (const chart of linked) {
    chart.box.on("plotly_click", ({ points: [{ customdata }] }) => {
      if (!customdata) return;
      clicked = chart;
      tellReplay("choosetrain", { name: customdata, inDeadlock: showsDeadlock(chart) });
    });
  }
  for (const chart of charts.filter(({ data }) => data[0]?.meta?.resources)) {
    const { resources } = chart.data[0].meta;
    chart.box.on("plotly_click", ({ points: [{ pointNumber }] }) => tellReplay("chooseresource", resources[pointNumber]));
  }
  document.body.dataset.drawn = "";
});

async function redraw(chart) {
  await draw(chart);
  if (chart.highlighted) highlight(chart, chart.highlighted);
}

addEventListener("resize", () => charts.filter((chart) => chart.width !== chart.box.clientWidth).forEach(redraw));

for (const chart of withChoices) {
  document.getElementById(`${chart.box.id}-rows`).addEventListener("change", ({ target }) => {
    chooseRows(chart, chart.rowChoices[target.selectedIndex]);
    redraw(chart);
  });
}

document.getElementById("to-waits").addEventListener("click", () => document.querySelector(".waits").scrollIntoView({ block: "center" }));
document.getElementById("let-go").addEventListener("click", () => tellReplay("choosetrain", { name: null }));
