"use strict";
// Draws the charts, and breaks their texts into lines that fit the page's width.

const content = JSON.parse(document.getElementById("content").textContent);
const settings = {
  displaylogo: false,
  showSendToCloud: false,
  modeBarButtonsToRemove: ["lasso2d", "select2d", "sendChartToCloud"],
  toImageButtonOptions: { format: "svg" },
};
const LETTER = 7; // pixels
const LINE = 14; // the height of a line of a label
const FRAME = 130; // the height of a chart's margins and its axis
const LARGEST_LABEL_SHARE = 0.36; // of a chart's width

// An entity such as &lt; counts as one letter, and is never cut.
function linesOf(text, pixels) {
  const letters = Math.max(8, Math.floor(pixels / LETTER));
  const letter = "(?:&\\w+;|[^&])";
  const line = new RegExp(`${letter}{1,${letters}}(?= |$)|${letter}{1,${letters}}`, "gu");
  return text.split("<br>").flatMap((part) => part.match(line) ?? [""]).map((each) => each.trim());
}

function fitted({ data, layout }, width) {
  const own = { ...structuredClone(layout), width };
  const { xaxis, yaxis } = own;
  const wrapped = (text, pixels) => linesOf(text, pixels).join("<br>");
  if (yaxis.ticktext) {
    const labels = yaxis.ticktext.map((text) => linesOf(text, LARGEST_LABEL_SHARE * width));
    // A chart of bars grows until its names fit. In any other, the heights mean something.
    if (data.every((trace) => trace.type === "bar")) {
      const lines = Math.max(...labels.map((label) => label.length));
      if (lines > 1) own.height = Math.max(layout.height, FRAME + labels.length * (lines * LINE + 4));
    }
    const room = Math.max(1, Math.floor((own.height - FRAME) / labels.length / LINE));
    yaxis.ticktext = labels.map((lines) => lines.slice(0, room).join("<br>") + (lines.length > room ? "…" : ""));
  }
  const plotWidth = (yaxis.ticktext ? 1 - LARGEST_LABEL_SHARE : 1) * width - 80;
  if (xaxis.title) xaxis.title.text = wrapped(xaxis.title.text, plotWidth + 30);
  if (yaxis.title) yaxis.title.text = wrapped(yaxis.title.text, layout.height - 150);
  for (const note of own.annotations) note.text = wrapped(note.text, width / (layout.grid?.columns ?? 1) - 15);
  const traces = data.map((trace) => ({ ...trace, name: wrapped(trace.name ?? "", plotWidth - 30) }));
  for (const trace of traces.filter(({ type, hovertext }) => type === "bar" && hovertext)) {
    trace.hovertext = trace.hovertext.map((text) => linesOf(text, width / 2 - 30).join(" <br>"));
  }
  return { data: traces, layout: own };
}

const charts = Object.entries(content.figures).map(([key, figure]) => ({ box: document.getElementById(key), ...figure }));

// Keeps the spans of the chosen rows, and puts those in their order.
function chooseRows(chart, rows) {
  chart.whole ??= { data: chart.data, layout: chart.layout };
  const { data, layout } = chart.whole;
  chart.data = data.map((trace) => {
    const kept = (values) => values.filter((_, point) => rows.includes(trace.y[point]));
    const columns = ["x", "base", "text", "hovertext", "customdata"].map((key) => [key, kept(trace[key])]);
    return { ...trace, ...Object.fromEntries(columns), y: kept(trace.y).map((y) => rows.indexOf(y)), marker: { color: kept(trace.marker.color) } };
  });
  const ticks = { tickvals: rows.map((_, row) => row), ticktext: rows.map((y) => layout.yaxis.ticktext[y]) };
  chart.layout = { ...layout, yaxis: { ...layout.yaxis, ...ticks, range: [rows.length - 0.4, -0.6] } };
}

const withChoices = charts.filter((chart) => chart.rowChoices?.length);
for (const chart of withChoices) chooseRows(chart, chart.rowChoices[0]);

function draw(chart) {
  chart.width = chart.box.clientWidth;
  const { data, layout } = fitted(chart, chart.width);
  return Plotly.react(chart.box, data, layout, settings);
}

const drawn = Promise.all(charts.map(draw));
