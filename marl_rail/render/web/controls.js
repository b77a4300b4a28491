// The controls. The page around the player hears "trainchosen" and "waitchosen", and may send "choosetrain".

const SECONDS = 20;
const FEWEST_TICKS_A_SECOND = 1.5;
const NARROWEST_PAIR = 700; // pixels
const slider = byId("time");
const sides = [new Side(), new Side()];
const shown = () => sides.filter((side) => side.clip);
const announce = (name, detail) => document.dispatchEvent(new CustomEvent(name, { detail }));
let playingSince = null;
let chosenName = null; // it outlasts an episode that lacks the train

function fill(select, labels) {
  select.replaceChildren(...labels.map(([value, label]) => new Option(label, value)));
}

function show() {
  if (!episode) return;
  slider.value = time;
  byId("clock").textContent = clockText(time);
  for (const side of shown()) side.show();
}

function seek(tick) {
  time = Math.min(Math.max(tick, Number(slider.min)), Number(slider.max));
  show();
}

function suitsAPair() {
  if (shown().length < 2 || root.clientWidth < NARROWEST_PAIR) return false;
  if (!episode.has_map) return true;
  const [left, top, right, bottom] = episode.bounds;
  return (bottom - top) / (right - left) > 0.3 || right - left < 24;
}

function layOut() {
  root.querySelector(".sides").classList.toggle("pair", suitsAPair());
  for (const part of root.querySelectorAll(".for-maps")) part.hidden = !episode.has_map;
  for (const side of sides) side.layOut();
  for (const side of episode.has_map ? shown() : []) side.map.resize();
  const periods = shown().flatMap((side) => side.clip.period);
  Object.assign(slider, { min: Math.min(...periods), max: Math.max(...periods) });
  byId("deadlock-button").disabled = !episodes.some((each) => each.deadlock);
  listTrains();
  seek(time);
}

function listTrains() {
  const labels = episode.names.map((name, train) => {
    const label = name === episode.numbers[train] ? name : `${episode.numbers[train]}: ${name}`;
    return [train, `${label} (waits ${ticksText(waitingOf(sides[0].clip, train))})`];
  });
  fill(byId("train"), [["", "None"], ...labels]);
  byId("train").value = chosen ?? "";
}

function fit() {
  const [left, top, right, bottom] = episode.bounds ?? [0, 0, 0, 0];
  Object.assign(view, { x: (left + right) / 2, y: (top + bottom) / 2, zoom: 1, follows: true });
}

function zoom(factor, [x, y] = [view.x, view.y]) {
  const change = Math.min(200, Math.max(0.5, view.zoom * factor)) / view.zoom;
  Object.assign(view, { x: x + (view.x - x) / change, y: y + (view.y - y) / change, zoom: view.zoom * change });
  show();
}

function zoomIn(side) {
  if (episode.has_map && side.map.scale < CLOSE_UP / 2) view.zoom *= 0.7 * CLOSE_UP / side.map.scale;
}

function choose(train) {
  chosen = train;
  chosenName = episode.names[train] ?? null;
  view.follows = true;
  byId("train").value = train ?? "";
  show();
  announceTrain();
}

function announceTrain() {
  const text = chosen === null ? "" : `Train ${chosenName} ${waitsText(sides[0].clip)}.`;
  announce("trainchosen", { name: episode.names[chosen] ?? null, text });
}

function numberOf(name) {
  return episode.names.includes(name) ? episode.names.indexOf(name) : null;
}

async function open(number) {
  pause();
  episodes[number].unpacked ??= unpack(episodes[number].packed);
  episode = Object.assign(await episodes[number].unpacked, { number });
  byId("episode").value = number;
  const policies = episode.clips.map((clip, k) => [k, clip.policy]);
  sides[0].offer(policies, 0);
  sides[1].offer([...policies, ["", "No second policy"]], policies.length > 1 ? 1 : "");
  if (policies.length < 2) sides[1].policy.value = "";
  time = episode.clips[0].highlight[0];
  chosen = numberOf(chosenName);
  if (episode.has_map) paintLegend(root.querySelector(".legend"));
  fit();
  layOut();
  announceTrain();
  root.dataset.episode = number;
}

function goToWait(side, wait, train) {
  pause();
  zoomIn(side);
  if (train !== chosen) choose(train);
  view.follows = true;
  seek(wait.since + Math.min(1, (wait.until - wait.since) / 2)); // by then the train stands
  // The page's charts show the first policy's run of the first episode.
  if (episode.number === 0 && side.clip === episode.clips[0]) announce("waitchosen", { ...wait, hasMap: episode.has_map });
  if (episode.has_map) side.map.canvas.scrollIntoView({ block: "nearest" });
}

async function goToDeadlock() {
  const charted = episodes.find((each) => each.charted) ?? episodes.find((each) => each.deadlock);
  if (!episode.clips.some((clip) => clip.knot)) await open(episodes.indexOf(charted));
  if (!shown().some((side) => side.clip.knot)) sides[1].policy.value = episode.clips.findIndex((clip) => clip.knot);
  pause();
  fit();
  layOut();
  const side = shown().find((each) => each.clip.knot);
  const { fatal, knot: [since, knot] } = side.clip;
  zoomIn(side);
  choose(fatal?.train ?? knot[0]);
  seek(fatal?.time ?? since);
}

function stepATick(direction) {
  pause();
  seek(direction > 0 ? Math.floor(time) + 1 : Math.ceil(time) - 1);
}

function stepAnEvent(direction) {
  const trains = chosen === null ? episode.names.map((_, train) => train) : [chosen];
  const events = shown().flatMap(({ clip }) => trains.flatMap((train) => eventsOf(clip, train)));
  const distances = events.map((tick) => direction * (tick - time)).filter((distance) => distance > 1e-6);
  pause();
  if (distances.length) seek(Math.round(time + direction * distances.reduce((a, b) => Math.min(a, b))));
}

function pause() {
  playingSince = null;
  byId("play").textContent = "Play";
}

function playOn() {
  if (playingSince === null) return;
  const now = performance.now();
  const [start, end] = sides[0].clip.highlight;
  const pace = Math.max(FEWEST_TICKS_A_SECOND, Math.min(20, (end - start) / SECONDS)) * byId("speed").value;
  seek(time + (now - playingSince) / 1000 * pace);
  playingSince = now;
  if (time < Number(slider.max)) requestAnimationFrame(playOn); else pause();
}

const listen = (id, kind, action) => byId(id).addEventListener(kind, () => episode && action());
listen("play", "click", () => {
  if (playingSince !== null) return pause();
  if (time >= Number(slider.max)) time = Number(slider.min);
  playingSince = performance.now();
  byId("play").textContent = "Pause";
  playOn();
});
listen("time", "input", () => seek(Number(slider.value)));
listen("previous-event", "click", () => stepAnEvent(-1));
listen("next-event", "click", () => stepAnEvent(1));
listen("episode", "change", () => open(Number(byId("episode").value)));
listen("train", "change", () => choose(byId("train").value === "" ? null : Number(byId("train").value)));
listen("deadlock-button", "click", goToDeadlock);
listen("zoom-in", "click", () => zoom(1.5));
listen("zoom-out", "click", () => zoom(1 / 1.5));
listen("fit", "click", () => { fit(); show(); });
root.addEventListener("keydown", (event) => {
  const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (!episode || !direction || event.target.matches("select") || event.altKey || event.metaKey) return;
  event.preventDefault();
  (event.shiftKey ? stepAnEvent : stepATick)(direction);
});
document.addEventListener("choosetrain", async ({ detail: { name } }) => {
  if (!episode || (name !== null && numberOf(name) === null)) await open(0);
  choose(numberOf(name));
});
addEventListener("resize", () => episode && layOut());
fill(byId("episode"), episodes.map(({ title }, k) => [k, title]));
open(0);
