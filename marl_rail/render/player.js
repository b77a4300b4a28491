// Plays what player.py packs. Names only ever go into textContent or onto a canvas, so they stay text.
(() => {
"use strict";
const { style, episodes } = JSON.parse(document.getElementById("recordings").textContent);
const [RUNNING, WAITING, BROKEN, DEADLOCKED] = [0, 1, 2, 3];
const SECONDS = 20, FEWEST_TICKS_A_SECOND = 1.5, LEGEND = 26;
const root = document.getElementById("replay"), byId = (id) => root.querySelector(`#${id}`);
const slider = byId("time"), view = { x: 0, y: 0, zoom: 1 };
let episode = null, time = 0, chosen = null, playingSince = null;

function element(tag, text = "", parent = null, className = "") {
  const made = Object.assign(document.createElement(tag), { textContent: text, className });
  parent?.append(made);
  return made;
}

function fill(select, labels) {
  select.replaceChildren(...labels.map(([value, label]) => new Option(label, value)));
}

// Unpacking

const bytesOf = (text) => Uint8Array.from(atob(text), (mark) => mark.charCodeAt(0));

function curveOf(numbers) {
  const spots = [], along = [0];
  for (let k = 0; k < numbers.length; k += 2) spots.push([numbers[k] / style.FINE, numbers[k + 1] / style.FINE]);
  spots.slice(1).forEach(([x, y], k) => along.push(along[k] + Math.hypot(x - spots[k][0], y - spots[k][1])));
  return { spots, along };
}

async function unpack(packed) {
  const stream = new Blob([bytesOf(packed)]).stream().pipeThrough(new DecompressionStream("gzip"));
  const own = JSON.parse(await new Response(stream).text());
  own.paths = own.curves.map((curves) => {
    const path = new Path2D();
    for (const curve of curves) curveOf(curve).spots.forEach(([x, y], k) => path[k ? "lineTo" : "moveTo"](x, y));
    return path;
  });
  for (const take of own.takes) {
    take.runs = take.runs.map(curveOf);
    for (const moves of Object.values(take.moves)) {
      let sum = 0;
      moves.start = moves.start.map((step) => (sum += step) / style.FINE);
      for (const name of ["end", "ready", "until"]) {
        moves[name] = moves[name].map((after, k) => (after < 0 ? Infinity : moves.start[k] + after / style.FINE));
      }
    }
    if (take.decisions) take.decisions.levels = bytesOf(take.decisions.levels);
  }
  return own;
}

// One moment, as Recording.scene has it

function lastUpTo(sorted, value) {
  let low = 0, high = sorted.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] <= value) low = middle + 1; else high = middle;
  }
  return low - 1;
}

function folded([x, y]) {
  const { left, width, height } = episode.fold, row = Math.max(0, Math.floor((x - left) / width));
  return [x - row * width, y + row * height];
}

function poseOn({ spots, along }, share) {
  const distance = share * along.at(-1), k = Math.max(0, Math.min(spots.length - 2, lastUpTo(along, distance)));
  const [x, y] = spots[k], [toX, toY] = spots[k + 1] ?? spots[k], part = (distance - along[k]) / (along[k + 1] - along[k]) || 0;
  return [...folded([x + part * (toX - x), y + part * (toY - y)]), Math.atan2(toY - y, toX - x)];
}

function sceneOf(take) {
  const trains = new Map();
  for (const [key, moves] of Object.entries(take.moves)) {
    const k = lastUpTo(moves.start, time);
    if (k < 0 || time > moves.until[k] - 1e-9) continue;
    const [start, end] = [moves.start[k], moves.end[k]];
    const broken = take.breakdowns[key]?.some(([since, until]) => since <= time && time < until);
    const state = take.deadlocks[key]?.[0] <= time ? DEADLOCKED : broken ? BROKEN : time > moves.ready[k] + 1e-9 ? WAITING : RUNNING;
    const pose = poseOn(take.runs[moves.run[k]], end > start ? Math.min(1, (time - start) / (end - start)) : 1);
    trains.set(Number(key), { pose, state, move: k });
  }
  return trains;
}

function clockText(tick) {
  if (episode.epoch === null) return `${episode.unit} ${Math.floor(tick)}`;
  return new Date(episode.epoch + 60000 * tick).toISOString().slice(0, 16).replace("T", " ");
}

// Painting, as painter.py does it

function polygon(pen, corners, fillColour, outline, width) {
  pen.beginPath();
  for (const [x, y] of corners) pen.lineTo(x, y);
  pen.closePath();
  Object.assign(pen, { fillStyle: fillColour, strokeStyle: outline, lineWidth: width, lineJoin: "round" });
  pen.fill();
  pen.stroke();
}

function write(pen, text, x, y, colour, size, align = "center", weight = "bold") {
  Object.assign(pen, { font: `${weight} ${size}px system-ui, sans-serif`, fillStyle: colour, textAlign: align, textBaseline: "middle" });
  pen.fillText(text, x, y);
}

function paintTrain(pen, [x, y], angle, number, colour, state, length) {
  const look = style.LOOKS[state], backwards = Math.cos(angle) < -1e-6 || Math.sin(angle) < -0.999;
  const [body, outline] = [look.fill, look.outline].map((each) => (each === style.OWN ? colour : each));
  const stretch = Math.max(1, number.length * 0.29 / 0.8) * (backwards ? -1 : 1);
  pen.save();
  pen.translate(x, y);
  pen.rotate(angle + Math.PI * backwards);
  const corners = style.BODY.map(([along, across]) => [length * stretch * along, length * across]);
  polygon(pen, corners, body, outline, length * (outline === style.INK ? 0.04 : 0.1));
  write(pen, number, -0.07 * length * stretch, 0.02 * length, episode.inks[body], 0.42 * length);
  pen.restore();
  if (!look.badge) return;
  const count = look.badge_corners, radius = length * (count === 3 ? 0.33 : 0.24), [atX, atY] = [x - 0.32 * length, y - 0.45 * length];
  const turns = Array.from({ length: count }, (_, k) => 2 * Math.PI * (k + 0.5) / count);
  polygon(pen, turns.map((turn) => [atX + radius * Math.sin(turn), atY + radius * Math.cos(turn)]), look.badge_fill, style.INK, 0.7);
  write(pen, look.badge, atX, atY, episode.inks[look.badge_fill], 0.34 * length);
}

// A ring marks a train's next stop, and a thin line leads to it.
function paintStop(pen, train, [x, y], colour, length) {
  Object.assign(pen, { strokeStyle: colour, fillStyle: style.PAPER, lineWidth: 1 });
  pen.beginPath();
  pen.moveTo(...train);
  pen.lineTo(x, y);
  pen.stroke();
  pen.beginPath();
  pen.arc(x, y, style.STOP_RADIUS * length, 0, 2 * Math.PI);
  pen.fill();
  pen.lineWidth = 2;
  pen.stroke();
}

function paintGoal(pen, [x, y], colour, length) {
  polygon(pen, style.GOAL.map(([across, down]) => [x + length * across, y + length * down]), colour, style.INK, 1);
  pen.beginPath();
  pen.arc(x, y, 0.1 * length, 0, 2 * Math.PI);
  pen.fillStyle = "#ffffff";
  pen.fill();
}

function paintArrow(pen, [x, y], [toX, toY], length) {
  const far = Math.hypot(toX - x, toY - y) || 1, [leftX, leftY] = [(toY - y) / far * length, (x - toX) / far * length];
  const bow = Array.from({ length: 9 }, (_, k) => 0.1 + 0.1 * k).map((share) => {
    const aside = 0.15 + 2.2 * share * (1 - share);
    return [x + share * (toX - x) + aside * leftX, y + share * (toY - y) + aside * leftY];
  });
  pen.beginPath();
  for (const spot of bow) pen.lineTo(...spot);
  Object.assign(pen, { strokeStyle: style.ALARM, lineWidth: Math.max(1.2, length / 16) });
  pen.stroke();
  const [tipX, tipY] = bow[8], angle = Math.atan2(tipY - bow[7][1], tipX - bow[7][0]);
  const head = [[0, 0.12], [2.5, 0.26], [-2.5, 0.26]].map(([turn, reach]) => [tipX + reach * length * Math.cos(angle + turn), tipY + reach * length * Math.sin(angle + turn)]);
  polygon(pen, head, style.ALARM, style.ALARM, 0.5);
}

class Side {
  constructor() {
    this.box = byId("side").content.firstElementChild.cloneNode(true);
    root.querySelector(".sides").append(this.box);
    for (const name of ["policy", "verdict", "counts", "map", "detail"]) this[name] = this.box.querySelector(`.${name}`);
    this.track = document.createElement("canvas");
    this.policy.addEventListener("change", layOut);
    this.map.addEventListener("wheel", (event) => {
      event.preventDefault();
      zoom(Math.exp(-event.deltaY / 400), this.spotAt(event));
    }, { passive: false });
    this.map.addEventListener("pointerdown", (event) => this.drag(event));
  }

  get take() { return episode.takes[this.policy.value]; }

  get scale() {
    const [left, top, right, bottom] = episode.bounds;
    return view.zoom * Math.min(64, this.map.clientWidth / (right - left), (this.map.clientHeight - LEGEND) / (bottom - top));
  }

  pixel([x, y]) {
    return [this.middle[0] + this.unit * (x - view.x), this.middle[1] + this.unit * (y - view.y)];
  }

  spotAt({ offsetX, offsetY }) {
    return [view.x + (offsetX - this.middle[0]) / this.unit, view.y + (offsetY - this.middle[1]) / this.unit];
  }

  drag(down) {
    const from = { ...view }, stop = new AbortController();
    let moved = false;
    addEventListener("pointermove", (event) => {
      const [across, below] = [event.clientX - down.clientX, event.clientY - down.clientY];
      moved ||= Math.hypot(across, below) > 4;
      if (moved) Object.assign(view, { x: from.x - across / this.unit, y: from.y - below / this.unit });
      show();
    }, { signal: stop.signal });
    addEventListener("pointerup", () => {
      stop.abort();
      if (!moved) choose(this.trainNear(this.spotAt(down)));
    }, { signal: stop.signal });
  }

  trainNear([x, y]) {
    const near = [...sceneOf(this.take)].map(([train, { pose }]) => [Math.hypot(pose[0] - x, pose[1] - y), train]);
    return near.filter(([far]) => far < Math.max(0.7, 16 / this.unit)).sort((a, b) => a[0] - b[0])[0]?.[1] ?? null;
  }

  // The track is painted again only when the view changes.
  paintTrack(ratio) {
    const key = [view.x, view.y, this.unit, this.map.width, this.map.height, byId("episode").value].join();
    if (key === this.trackKey) return;
    this.trackKey = key;
    const pen = Object.assign(this.track, { width: this.map.width, height: this.map.height }).getContext("2d");
    pen.fillStyle = style.PAPER;
    pen.fillRect(0, 0, this.track.width, this.track.height);
    pen.setTransform(ratio * this.unit, 0, 0, ratio * this.unit, ...this.pixel([0, 0]).map((each) => ratio * each));
    for (const layer of episode.layers.filter((each) => each.detailed !== (this.unit < style.DETAILED))) {
      Object.assign(pen, { strokeStyle: layer.colour, lineWidth: Math.max(layer.width, layer.least_pixels / this.unit) });
      pen.setLineDash(layer.dashes ? [0.4 * layer.dashes, 0.6 * layer.dashes] : []);
      pen.stroke(episode.paths[layer.curves]);
    }
    pen.setTransform(ratio, 0, 0, ratio, 0, 0);
    const size = Math.min(15, Math.max(9, 0.4 * this.unit)), most = Math.max(3, Math.floor(4.5 * this.unit / size / 0.55));
    for (const [spot, text] of episode.labels) {
      write(pen, text.length > most ? `${text.slice(0, most - 1)}…` : text, ...this.pixel(spot), style.FAINT, size, "center", "normal");
    }
  }

  paintRoute(pen, reached) {
    const moves = this.take.moves[chosen];
    Object.assign(pen, { strokeStyle: episode.colours[chosen], lineWidth: Math.max(4, 0.3 * this.unit), lineCap: "round" });
    for (const [alpha, runs] of [[0.3, moves?.run.slice(0, reached + 1)], [0.8, moves?.run.slice(reached + 1)]]) {
      pen.beginPath();
      for (const run of new Set(runs)) {
        const spots = this.take.runs[run].spots.map(folded);
        spots.forEach((spot, k) => pen[k && Math.abs(spot[0] - spots[k - 1][0]) < episode.fold.width / 2 ? "lineTo" : "moveTo"](...this.pixel(spot)));
      }
      pen.globalAlpha = alpha;
      pen.stroke();
    }
    pen.globalAlpha = 1;
  }

  paint() {
    const ratio = devicePixelRatio, { clientWidth: width, clientHeight: height } = this.map, take = this.take;
    if (this.map.width !== Math.round(ratio * width) || this.map.height !== Math.round(ratio * height)) {
      Object.assign(this.map, { width: Math.round(ratio * width), height: Math.round(ratio * height) });
    }
    if (!width) return;
    Object.assign(this, { unit: this.scale, middle: [width / 2, (height + LEGEND) / 2] });
    this.paintTrack(ratio);
    const pen = this.map.getContext("2d"), trains = sceneOf(take), { numbers, colours, goals } = episode;
    // From far away, numbers would only hide each other.
    const readable = this.unit >= 7, length = readable ? Math.min(style.LONGEST_TRAIN, Math.max(style.SHORTEST_TRAIN, 0.92 * this.unit)) : 10;
    pen.resetTransform();
    pen.drawImage(this.track, 0, 0);
    pen.scale(ratio, ratio);
    if (chosen !== null) this.paintRoute(pen, lastUpTo(take.moves[chosen]?.start ?? [], time));
    const bound = goals.map((_, train) => train).filter((train) => !(take.arrivals[train] <= time));
    for (const train of new Map(bound.map((each) => [goals[each].join(), each])).values()) paintGoal(pen, this.pixel(goals[train]), colours[train], length);
    if (chosen !== null) paintGoal(pen, this.pixel(goals[chosen]), colours[chosen], 1.5 * Math.max(length, 16));
    for (const [train, { pose }] of trains) {
      const stop = take.stops[train]?.findLast(([since]) => since <= time)?.[1];
      if (stop && (chosen === null || chosen === train)) paintStop(pen, this.pixel(pose), this.pixel(stop), colours[train], length);
    }
    const order = ([train, { state }]) => state + 4 * (train === chosen);
    for (const [train, { pose, state }] of [...trains].sort((a, b) => order(a) - order(b))) {
      const size = train === chosen ? 1.25 * Math.max(length, style.SHORTEST_TRAIN) : length;
      paintTrain(pen, this.pixel(pose), pose[2], readable || train === chosen ? numbers[train] : "", colours[train], state, size);
    }
    for (const [train, { pose, state }] of trains) {
      for (const other of state === DEADLOCKED ? take.deadlocks[train][1].filter((each) => trains.has(each)) : []) {
        paintArrow(pen, this.pixel(pose), this.pixel(trains.get(other).pose), length);
      }
    }
    this.paintLegend(pen, width);
    const counts = style.LOOKS.map(({ name }, state) => `${[...trains.values()].filter((each) => each.state === state).length} ${name}`);
    if (episode.arrive) counts.unshift(`${numbers.length - bound.length} of ${numbers.length} arrived`);
    this.counts.textContent = counts.join(" · ");
    this.describe(trains);
  }

  paintLegend(pen, width) {
    pen.fillStyle = style.PAPER;
    pen.fillRect(0, 0, width, LEGEND + 4);
    style.LOOKS.forEach(({ name }, state) => {
      paintTrain(pen, [20 + 98 * state, 19], 0, "", episode.colours[0], state, 20);
      write(pen, name, 35 + 98 * state, 19, style.FAINT, 12, "left", "normal");
    });
    paintGoal(pen, [426, 19], episode.colours[0], 20);
    write(pen, "goal", 437, 19, style.FAINT, 12, "left", "normal");
    if (episode.have_stops) {
      paintStop(pen, [474, 19], [496, 19], episode.colours[0], 20);
      write(pen, "next stop", 507, 19, style.FAINT, 12, "left", "normal");
    }
  }

  describe(trains) {
    const take = this.take, own = take.decisions, state = trains.get(chosen)?.state;
    const row = own ? own.trains.findLastIndex((train, k) => train === chosen && own.times[k] <= time) : -1;
    const behind = state === DEADLOCKED ? `, and waits for ${take.deadlocks[chosen][1].map((other) => episode.names[other]).join(" and ")}` : "";
    const gone = take.arrivals[chosen] <= time ? `arrived at ${clockText(take.arrivals[chosen])}` : "is not on the railway";
    let text = chosen === null ? "" : `Train ${episode.names[chosen]} ${state === undefined ? gone : `is ${style.LOOKS[state].name}${behind}`}.`;
    if (text) text += !own ? " This policy decides without an observation." : row < 0 ? " It has no recorded decision yet." : ` Its last recorded decision was at ${clockText(own.times[row])}.`;
    const key = [text, row, this.policy.value, byId("episode").value].join();
    if (key === this.detailKey) return;
    this.detailKey = key;
    this.detail.replaceChildren(element("div", text));
    if (row >= 0) this.detail.append(actionTable(own, row), ...observationFigures(own, row));
  }
}

// A decision

function actionTable(own, row) {
  const table = element("table"), header = element("tr", "", table), values = own.values?.[row];
  for (const title of ["Action", own.value_name]) element("th", title, header);
  const allowed = (values ?? []).filter((_, action) => own.masks[row][action]);
  const [low, high] = [Math.min(0, ...allowed), Math.max(0, ...allowed)];
  own.action_names.forEach((name, action) => {
    const open = own.masks[row][action], taken = action === own.actions[row];
    const line = element("tr", "", table, taken ? "taken" : open ? "" : "masked");
    element("td", name + (taken ? " (taken)" : ""), line);
    element("td", !open ? "not allowed" : values ? values[action].toFixed(3) : "", line);
    if (values && open) element("div", "", element("td", "", line), "bar").style.width = `${1 + 70 * (values[action] - low) / (high - low || 1)}px`;
  });
  return table;
}

function observationFigures(own, row) {
  const size = own.low.length, shape = own.shape, channels = shape.length === 3 ? shape[0] : 1, each = size / channels;
  const columns = shape.length > 1 ? shape.at(-1) : Math.min(size, 30), rows = Math.ceil(each / columns);
  const value = (k) => own.low[k] + own.levels[row * size + k] / 255 * (own.high[k] - own.low[k]);
  // A number is as dark as it is near to the largest that it ever was, or to 1.
  const darkness = (k) => Math.abs(value(k)) / Math.max(1, Math.abs(own.low[k]), Math.abs(own.high[k]));
  return Array.from({ length: Math.min(channels, 9) }, (_, channel) => {
    const figure = element("figure"), canvas = Object.assign(element("canvas", "", figure), { width: columns, height: rows });
    const pen = canvas.getContext("2d"), pixels = Math.max(3, Math.min(14, (channels > 1 ? 150 : 420) / columns));
    canvas.style.width = `${pixels * columns}px`;
    for (let k = 0; k < each; k++) {
      const number = value(channel * each + k);
      pen.fillStyle = `rgba(${number < 0 ? "213,94,0" : "0,80,150"},${darkness(channel * each + k)})`;
      pen.fillRect(k % columns, Math.floor(k / columns), 1, 1);
    }
    canvas.addEventListener("pointermove", ({ offsetX, offsetY }) => {
      const k = Math.floor(offsetY / canvas.clientHeight * rows) * columns + Math.floor(offsetX / canvas.clientWidth * columns);
      canvas.title = k < each ? `Number ${k}: ${Number(value(channel * each + k).toPrecision(2))}` : "";
    });
    element("figcaption", own.channel_names[channel] ?? `obs=${own.obs}${channels > 1 ? `, channel ${channel + 1}` : ""}`, figure);
    return figure;
  });
}

// Controls

const sides = [new Side(), new Side()], shown = () => sides.filter((side) => side.take);

function show() {
  if (!episode) return;
  slider.value = time;
  byId("clock").textContent = clockText(time);
  for (const side of shown()) side.paint();
}

function layOut() {
  const [left, top, right, bottom] = episode.bounds, shape = (bottom - top) / (right - left);
  root.querySelector(".sides").classList.toggle("pair", shown().length > 1 && (shape > 0.3 || right - left < 24));
  for (const side of sides) {
    side.box.hidden = episode.takes.length < 2 && !side.take;
    for (const part of [side.map, side.counts, side.detail]) part.style.display = side.take ? "" : "none";
    side.verdict.textContent = side.take?.verdict ?? "";
    side.map.style.height = `${Math.round(Math.max(160, Math.min(720, shape * Math.min(side.box.clientWidth, 64 * (right - left)) + LEGEND)))}px`;
  }
  const periods = shown().flatMap((side) => side.take.period);
  Object.assign(slider, { min: Math.min(...periods), max: Math.max(...periods) });
  time = Math.min(Math.max(time, Number(slider.min)), Number(slider.max));
  byId("deadlock-button").disabled = !episode.takes.some((take) => take.knot) && !episodes.some((each) => each.deadlock);
  show();
}

function fit() {
  const [left, top, right, bottom] = episode.bounds;
  Object.assign(view, { x: (left + right) / 2, y: (top + bottom) / 2, zoom: 1 });
}

function zoom(factor, [x, y] = [view.x, view.y]) {
  const change = Math.min(200, Math.max(0.5, view.zoom * factor)) / view.zoom;
  Object.assign(view, { x: x + (view.x - x) / change, y: y + (view.y - y) / change, zoom: view.zoom * change });
  show();
}

function choose(train) {
  chosen = train;
  byId("train").value = train ?? "";
  show();
}

async function open(number) {
  pause();
  episode = episodes[number].unpacked ??= await unpack(episodes[number].packed);
  byId("episode").value = number;
  const policies = episode.takes.map((take, k) => [k, take.policy]);
  fill(sides[0].policy, policies);
  fill(sides[1].policy, [...policies.slice(1), ...policies.slice(0, policies.length > 1), ["", "No second policy"]]);
  fill(byId("train"), [["", "None"], ...episode.names.map((name, k) => [k, name === episode.numbers[k] ? name : `${episode.numbers[k]}: ${name}`])]);
  [time, chosen] = [episode.takes[0].highlight[0], null];
  fit();
  layOut();
  root.dataset.episode = number;
}

async function goToDeadlock() {
  if (!episode.takes.some((take) => take.knot)) await open(episodes.findIndex((each) => each.deadlock));
  if (!shown().some((side) => side.take.knot)) sides[1].policy.value = episode.takes.findIndex((take) => take.knot);
  pause();
  layOut();
  const side = shown().find((each) => each.take.knot);
  const [since, knot] = side.take.knot;
  time = since;
  const poses = knot.map((train) => sceneOf(side.take).get(train)?.pose).filter(Boolean);
  const [xs, ys] = [0, 1].map((axis) => poses.map((pose) => pose[axis])), span = (values) => Math.max(...values) - Math.min(...values);
  fit();
  const wanted = Math.min(44, side.map.clientWidth / (span(xs) + 4), (side.map.clientHeight - LEGEND) / (span(ys) + 3));
  if (wanted > 1.2 * side.scale) Object.assign(view, { x: Math.min(...xs) + span(xs) / 2, y: Math.min(...ys) + span(ys) / 2, zoom: wanted / side.scale });
  choose(knot[0]);
}

function pause() {
  playingSince = null;
  byId("play").textContent = "Play";
}

function playOn() {
  if (playingSince === null) return;
  const now = performance.now(), [start, end] = sides[0].take.highlight;
  const pace = Math.max(FEWEST_TICKS_A_SECOND, Math.min(20, (end - start) / SECONDS)) * byId("speed").value;
  time = Math.min(Number(slider.max), time + (now - playingSince) / 1000 * pace);
  playingSince = now;
  show();
  if (time < Number(slider.max)) requestAnimationFrame(playOn); else pause();
}

const listen = (id, kind, action) => byId(id).addEventListener(kind, () => episode && action());
listen("play", "click", () => {
  if (playingSince !== null) return pause();
  if (time >= Number(slider.max)) time = Number(slider.min);
  [playingSince, byId("play").textContent] = [performance.now(), "Pause"];
  playOn();
});
listen("time", "input", () => { time = Number(slider.value); show(); });
listen("episode", "change", () => open(Number(byId("episode").value)));
listen("train", "change", () => choose(byId("train").value === "" ? null : Number(byId("train").value)));
listen("deadlock-button", "click", goToDeadlock);
listen("zoom-in", "click", () => zoom(1.5));
listen("zoom-out", "click", () => zoom(1 / 1.5));
listen("fit", "click", () => { fit(); show(); });
addEventListener("resize", () => episode && layOut());
fill(byId("episode"), episodes.map(({ title }, k) => [k, title]));
open(0);
})();
