"use strict";
const content = JSON.parse(document.getElementById("content").textContent);
const settings = {
  responsive: true,
  displaylogo: false,
  showSendToCloud: false,
  modeBarButtonsToRemove: ["lasso2d", "select2d", "sendChartToCloud"],
  toImageButtonOptions: { format: "svg" },
};

for (const [key, figure] of Object.entries(content.figures)) {
  Plotly.newPlot(key, figure.data, figure.layout, settings);
}
