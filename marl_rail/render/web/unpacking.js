// Unpacks what player.py packs. Names only ever go into textContent or onto a canvas, so they stay text.

const { style, episodes } = JSON.parse(document.getElementById("recordings").textContent);
const bytesOf = (text) => Uint8Array.from(atob(text), (mark) => mark.charCodeAt(0));

function curveOf(numbers) {
  const spots = [], along = [0];
  for (let k = 0; k < numbers.length; k += 2) spots.push([numbers[k] / style.FINE, numbers[k + 1] / style.FINE]);
  spots.slice(1).forEach(([x, y], k) => along.push(along[k] + Math.hypot(x - spots[k][0], y - spots[k][1])));
  return { spots, along };
}

function waitsByTrain(columns) {
  const waits = {};
  columns.train.forEach((train, row) => {
    waits[train] ??= [];
    waits[train].push(Object.fromEntries(Object.entries(columns).map(([name, column]) => [name, column[row]])));
  });
  return waits;
}

async function unpack(packed) {
  const stream = new Blob([bytesOf(packed)]).stream().pipeThrough(new DecompressionStream("gzip"));
  const own = JSON.parse(await new Response(stream).text());
  own.paths = own.curves.map((curves) => {
    const path = new Path2D();
    for (const curve of curves) curveOf(curve).spots.forEach(([x, y], k) => path[k ? "lineTo" : "moveTo"](x, y));
    return path;
  });
  for (const clip of own.clips) {
    clip.runs = clip.runs.map(curveOf);
    for (const moves of Object.values(clip.moves)) {
      let sum = 0;
      moves.start = moves.start.map((step) => (sum += step) / style.FINE);
      for (const name of ["end", "ready", "until"]) {
        moves[name] = moves[name].map((after, k) => (after < 0 ? Infinity : moves.start[k] + after / style.FINE));
      }
    }
    clip.waits = waitsByTrain(clip.waits);
    if (clip.decisions) clip.decisions.levels = bytesOf(clip.decisions.levels);
  }
  return own;
}
