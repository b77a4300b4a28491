// A picture of the railway, which can be zoomed and dragged. A zoomed one follows the chosen train until it is dragged.

const CLOSE_UP = 44; // pixels for a unit
const view = { x: 0, y: 0, zoom: 1, follows: true };

class RailwayMap {
  constructor(canvas) {
    this.canvas = canvas;
    this.track = document.createElement("canvas");
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      zoom(Math.exp(-event.deltaY / 400), this.spotAt(event));
    }, { passive: false });
    canvas.addEventListener("pointerdown", (event) => this.drag(event));
  }

  get scale() {
    const [left, top, right, bottom] = episode.bounds;
    return view.zoom * Math.min(64, this.canvas.clientWidth / (right - left), this.canvas.clientHeight / (bottom - top));
  }

  resize() {
    const [left, top, right, bottom] = episode.bounds;
    const width = Math.min(this.canvas.clientWidth, 64 * (right - left));
    this.canvas.style.height = `${Math.round(Math.max(160, Math.min(720, width * (bottom - top) / (right - left))))}px`;
  }

  pixel([x, y]) {
    return [this.middle[0] + this.unit * (x - this.centre[0]), this.middle[1] + this.unit * (y - this.centre[1])];
  }

  spotAt({ offsetX, offsetY }) {
    return [this.centre[0] + (offsetX - this.middle[0]) / this.unit, this.centre[1] + (offsetY - this.middle[1]) / this.unit];
  }

  drag(down) {
    const [x, y] = this.centre;
    const before = { ...view };
    const stop = new AbortController();
    let moved = false;
    addEventListener("pointermove", (event) => {
      const [across, below] = [event.clientX - down.clientX, event.clientY - down.clientY];
      moved ||= Math.hypot(across, below) > 4;
      if (moved) Object.assign(view, { x: x - across / this.unit, y: y - below / this.unit, follows: false });
      show();
    }, { signal: stop.signal });
    // A swipe up or down scrolls the page, and the browser then takes the pointer away.
    addEventListener("pointercancel", () => {
      stop.abort();
      Object.assign(view, before);
      show();
    }, { signal: stop.signal });
    addEventListener("pointerup", () => {
      stop.abort();
      if (moved) return;
      Object.assign(view, { x, y }); // so that letting go of a train does not move the picture
      choose(this.trainNear(this.spotAt(down)));
    }, { signal: stop.signal });
  }

  trainNear([x, y]) {
    const near = [...sceneOf(this.clip)].map(([train, { pose }]) => [Math.hypot(pose[0] - x, pose[1] - y), train]);
    return near.filter(([far]) => far < Math.max(0.7, 16 / this.unit)).sort((a, b) => a[0] - b[0])[0]?.[1] ?? null;
  }

  // The track is painted again only when the view changes.
  paintTrack(ratio) {
    const key = [...this.centre, this.unit, this.canvas.width, this.canvas.height, episode.number].join();
    if (key === this.trackKey) return;
    this.trackKey = key;
    const pen = Object.assign(this.track, { width: this.canvas.width, height: this.canvas.height }).getContext("2d");
    pen.fillStyle = style.PAPER;
    pen.fillRect(0, 0, this.track.width, this.track.height);
    pen.setTransform(ratio * this.unit, 0, 0, ratio * this.unit, ...this.pixel([0, 0]).map((each) => ratio * each));
    for (const layer of episode.layers.filter((each) => each.detailed !== (this.unit < style.DETAILED))) {
      Object.assign(pen, { strokeStyle: layer.colour, lineWidth: Math.max(layer.width, layer.min_pixels / this.unit) });
      pen.setLineDash(layer.dashes ? [0.4 * layer.dashes, 0.6 * layer.dashes] : []);
      pen.stroke(episode.paths[layer.curves]);
    }
    pen.setTransform(ratio, 0, 0, ratio, 0, 0);
    const size = Math.min(15, Math.max(9, 0.4 * this.unit)), maxLetters = Math.max(3, Math.floor(4.5 * this.unit / size / 0.55));
    for (const [spot, text] of episode.labels) {
      write(pen, text.length > maxLetters ? `${text.slice(0, maxLetters - 1)}…` : text, ...this.pixel(spot), style.FAINT, size, "center", "normal");
    }
  }

  paintRoute(pen, reached) {
    const moves = this.clip.moves[chosen];
    Object.assign(pen, { strokeStyle: episode.colours[chosen], lineWidth: Math.max(4, 0.3 * this.unit), lineCap: "round" });
    for (const [alpha, runs] of [[0.3, moves?.run.slice(0, reached + 1)], [0.8, moves?.run.slice(reached + 1)]]) {
      pen.beginPath();
      for (const run of new Set(runs)) {
        const spots = this.clip.runs[run].spots.map(folded);
        spots.forEach((spot, k) => pen[k && Math.abs(spot[0] - spots[k - 1][0]) < episode.fold.width / 2 ? "lineTo" : "moveTo"](...this.pixel(spot)));
      }
      pen.globalAlpha = alpha;
      pen.stroke();
    }
    pen.globalAlpha = 1;
  }

  // Each piece of the band lies in one row of a folded drawing.
  paintBand(pen, colour, [{ spots, along }, start = 0, end = Infinity], width, opacity) {
    Object.assign(pen, { strokeStyle: colour, lineWidth: Math.max(3, width * this.unit), lineCap: "butt", globalAlpha: opacity });
    pen.beginPath();
    let row = null;
    for (let k = Math.max(0, lastUpTo(along, start)); k + 1 < spots.length && along[k] < end; k++) {
      const middle = [0, 1].map((axis) => (spots[k][axis] + spots[k + 1][axis]) / 2), moved = folded(middle);
      const at = (distance) => {
        const share = Math.min(1, Math.max(0, (distance - along[k]) / (along[k + 1] - along[k]) || 0));
        return this.pixel([0, 1].map((axis) => spots[k][axis] + share * (spots[k + 1][axis] - spots[k][axis]) + moved[axis] - middle[axis]));
      };
      if (row !== Math.round(moved[1] - middle[1])) pen.moveTo(...at(start));
      row = Math.round(moved[1] - middle[1]);
      pen.lineTo(...at(end));
    }
    pen.stroke();
    pen.globalAlpha = 1;
  }

  paint(clip, trains) {
    const ratio = devicePixelRatio, { clientWidth: width, clientHeight: height } = this.canvas;
    if (this.canvas.width !== Math.round(ratio * width) || this.canvas.height !== Math.round(ratio * height)) {
      Object.assign(this.canvas, { width: Math.round(ratio * width), height: Math.round(ratio * height) });
    }
    if (!width) return;
    const followed = view.follows && view.zoom > 1 && spotOf(clip, chosen);
    Object.assign(this, { clip, unit: this.scale, middle: [width / 2, height / 2], centre: followed || [view.x, view.y] });
    this.paintTrack(ratio);
    const pen = this.canvas.getContext("2d"), { numbers, colours, goals } = episode;
    // From far away, numbers would only hide each other.
    const readable = this.unit >= 7, length = readable ? Math.min(style.MAX_TRAIN_PIXELS, Math.max(style.MIN_TRAIN_PIXELS, 0.92 * this.unit)) : 10;
    pen.resetTransform();
    pen.drawImage(this.track, 0, 0);
    pen.scale(ratio, ratio);
    for (const [train, run] of clip.lit.filter(([, , since, until]) => since <= time && time < until)) {
      this.paintBand(pen, colours[train], [clip.runs[run]], style.LIT_WIDTH, style.LIT_OPACITY);
    }
    for (const [train, { body }] of [...trains].filter(([, each]) => each.body)) {
      this.paintBand(pen, style.INK, body, style.LIT_WIDTH, 1);
      this.paintBand(pen, colours[train], body, style.BODY_WIDTH, 1);
    }
    if (chosen !== null && !clip.lit.length) this.paintRoute(pen, lastUpTo(clip.moves[chosen]?.start ?? [], time));
    const bound = goals.map((_, train) => train).filter((train) => !(clip.arrivals[train] <= time));
    for (const train of new Map(bound.map((each) => [goals[each].join(), each])).values()) paintGoal(pen, this.pixel(goals[train]), colours[train], length);
    if (chosen !== null) paintGoal(pen, this.pixel(goals[chosen]), colours[chosen], 1.5 * Math.max(length, 16));
    for (const [train, { pose }] of trains) {
      const stop = clip.stops[train]?.findLast(([since]) => since <= time)?.[1];
      if (stop && (chosen === null || chosen === train)) paintStop(pen, this.pixel(pose), this.pixel(stop), colours[train], length);
    }
    const order = ([train, { state }]) => state + 4 * (train === chosen);
    for (const [train, { pose, state, body }] of [...trains].sort((a, b) => order(a) - order(b))) {
      const usual = body && readable ? Math.max(style.MIN_TRAIN_PIXELS, style.TAG_SIZE * length) : length;
      const size = train === chosen ? 1.25 * Math.max(usual, style.MIN_TRAIN_PIXELS) : usual;
      paintTrain(pen, this.pixel([pose[0], pose[1] - (body ? style.TAG_RISE : 0)]), pose[2], readable || train === chosen ? numbers[train] : "", colours[train], state, size);
    }
    for (const [train, { pose, state }] of trains) {
      for (const other of state === DEADLOCKED ? clip.deadlocks[train][1].filter((each) => trains.has(each)) : []) {
        paintArrow(pen, this.pixel(pose), this.pixel(trains.get(other).pose), length);
      }
    }
    const resource = marked ?? waitNow(clip, chosen)?.wanted;
    if (episode.spots[resource]) paintMark(pen, this.pixel(episode.spots[resource]), resource === marked ? episode.resources[resource] : "", length);
  }
}

function paintLegend(box) {
  const colour = episode.colours[0];
  const signs = style.TRAIN_STYLES.map(({ name }, state) => [name, (pen) => paintTrain(pen, [16, 17], 0, "", colour, state, 20)]);
  signs.push(["goal", (pen) => paintGoal(pen, [20, 17], colour, 20)]);
  signs.push(["place waited for", (pen) => paintMark(pen, [16, 15], "", 10)]);
  if (episode.have_stops) signs.push(["next stop", (pen) => paintStop(pen, [2, 17], [22, 17], colour, 20)]);
  if (episode.clips[0].lit.length) {
    signs.push(["route set", (pen) => Object.assign(pen, { fillStyle: colour, globalAlpha: style.LIT_OPACITY }).fillRect(2, 13, 26, 9)]);
  }
  box.replaceChildren();
  for (const [name, paint] of signs) {
    const entry = element("span", "", box);
    const pen = Object.assign(element("canvas", "", entry), { width: 60, height: 56 }).getContext("2d");
    pen.scale(2, 2);
    paint(pen);
    entry.append(name);
  }
}
