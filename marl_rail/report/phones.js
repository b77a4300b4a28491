
// What a narrow screen and a finger need.

const SWIPE = 30; // pixels

// A table that is wider than the page says how many of its columns are out of sight.
function noteHiddenColumns(box) {
  const { left, right } = box.getBoundingClientRect();
  const cells = [...box.querySelectorAll("th")].map((cell) => cell.getBoundingClientRect());
  const count = cells.filter((cell) => cell.left < left - 1 || cell.right > right + 1).length;
  const text = `${count} of ${cells.length} columns ${count === 1 ? "is" : "are"} out of sight. Scroll the table sideways.`;
  Object.assign(box.previousElementSibling, { hidden: !count, textContent: text });
}

for (const box of document.querySelectorAll(".scroll")) {
  new ResizeObserver(() => noteHiddenColumns(box)).observe(box);
  box.addEventListener("scroll", () => noteHiddenColumns(box));
}

function moveInTime({ box }, pixels) {
  const axis = box._fullLayout.xaxis;
  Plotly.relayout(box, { "xaxis.range": [-pixels, axis._length - pixels].map((pixel) => axis.p2r(pixel)) });
}

// Plotly would take every touch for a zoom, and the page could not be scrolled. A tap still reaches it, as a click.
for (const chart of charts) {
  let start = null;
  chart.box.addEventListener("touchstart", (event) => {
    event.stopPropagation();
    start = event.touches.length === 1 ? event.touches[0] : null;
  }, { capture: true, passive: true });
  chart.box.addEventListener("touchend", ({ changedTouches: [end] }) => {
    if (!start || !chart.clock) return;
    const [across, down] = [end.clientX - start.clientX, end.clientY - start.clientY];
    if (Math.abs(across) > Math.max(SWIPE, Math.abs(down))) moveInTime(chart, across);
  }, { capture: true });
}
