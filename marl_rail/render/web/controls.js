// The controls. The page around the player hears "trainchosen" and "waitchosen".
// It may send "choosetrain" and "chooseresource".

const SECONDS = 20;
const FEWEST_TICKS_A_SECOND = 1.5;
const NARROWEST_PAIR = 700; // pixels
const slider = byId("time");
const sides = [new Side(), new Side()];
const shown = () => sides.filter((side) => side.clip);
const announce = (name, detail) => document.dispatchEvent(new CustomEvent(name, { detail }));
const isCharted = ({ charted }) => charted !== null;
const deadlockEpisode = Math.max(0, episodes.findIndex(isCharted));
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
    const { clip } = sides[0];
    return [train, `${label} (${deadlockOf(clip, train) ? "deadlocked" : `waits ${ticksText(waitingOf(clip, train))}`})`];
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
  marked = null;
  chosenName = episode.names[train] ?? null;
  view.follows = true;
  byId("train").value = train ?? "";
  show();
  announceTrain();
}

function announceTrain() {
  const fates = chosen === null ? [] : shown().map(({ clip }) => `Under ${clip.policy} it ${fateText(clip)}.`);
  const [title] = episodes[episode.number].title.split(/[,:] /);
  announce("trainchosen", {
    name: episode.names[chosen] ?? null,
    text: `${title}, train ${chosenName}. ${[...new Set(fates)].join(" ")}`,
    isFirstEpisode: episode.number === 0,
    isDeadlockEpisode: episode.number === deadlockEpisode,
  });
  writeAddress(episode.number, chosenName, sides.map((side) => side.wanted));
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
  marked = null;
  if (episode.has_map) paintLegend(root.querySelector(".legend"));
  fit();
  layOut();
  announceTrain();
  root.dataset.episode = number;
}

function goToWait(side, wait, train) {
  pause();
  zoomIn(side);
  marked = null;
  if (train !== chosen) {
    choose(train);
    side.waits.focus({ preventScroll: true }); // the link that had the focus is gone with its table
  }
  view.follows = true;
  seek(wait.since + Math.min(1, ((wait.cause === "blocked" ? wait.freed : wait.until) - wait.since) / 2)); // by then the train stands
  // The page's charts show the first policy's run of the first episode.
  if (episode.number === 0 && side.clip === episode.clips[0]) announce("waitchosen", { ...wait, hasMap: episode.has_map });
  if (episode.has_map) side.map.canvas.scrollIntoView({ block: "nearest" });
}

async function goToDeadlock() {
  const charted = episodes.find(isCharted) ?? episodes.find((each) => each.deadlock);
  if (!episode.clips.some((clip) => clip.knot)) await open(episodes.indexOf(charted));
  if (!shown().some((side) => side.clip.knot)) sides[1].policy.value = episode.clips.findIndex((clip) => clip.knot);
  pause();
  fit();
  layOut();
  const side = shown().find((each) => each.clip.knot);
  const { fatal, knot: [since] } = side.clip;
  zoomIn(side);
  choose(culpritOf(side.clip));
  seek(fatal?.time ?? since);
  side.box.scrollIntoView({ block: "start" });
  side.fatal.querySelector("button").focus({ preventScroll: true });
}

// Opens the episode and the policy that a chart shows.
async function openCharted(inDeadlock) {
  const number = inDeadlock ? deadlockEpisode : 0;
  if (episode?.number !== number) await open(number);
  const policy = (inDeadlock ? episodes[number].charted : null) ?? episode.clips[0].policy;
  if (sides[0].clip.policy === policy) return;
  if (sides[1].clip?.policy === policy) sides[1].select(sides[0].clip.policy);
  sides[0].select(policy);
  layOut();
}

async function goToResource(resource) {
  await openCharted(false);
  const longest = Object.values(sides[0].clip.waits).flat().filter((wait) => wait.wanted === resource).reduce((a, b) => (b.length > a.length ? b : a));
  goToWait(sides[0], longest, longest.train);
  if (!episode.spots[resource]) return;
  marked = resource;
  const [x, y] = episode.spots[resource];
  Object.assign(view, { x, y, follows: false });
  show();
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
document.addEventListener("keydown", (event) => {
  const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  // Lists and tables that scroll sideways need the arrows themselves.
  const isTaken = event.target.matches?.("select, .scroll") || event.altKey || event.metaKey || event.ctrlKey;
  if (!episode || !direction || isTaken) return;
  event.preventDefault();
  (event.shiftKey ? stepAnEvent : stepATick)(direction);
});
document.addEventListener("choosetrain", async ({ detail: { name, inDeadlock } }) => {
  if (name !== null) await openCharted(inDeadlock);
  choose(numberOf(name));
});
document.addEventListener("chooseresource", ({ detail: resource }) => goToResource(resource));
addEventListener("resize", () => episode && layOut());
fill(byId("episode"), episodes.map(({ title }, k) => [k, title]));

const kept = readAddress();
chosenName = kept.name;
sides.forEach((side, k) => (side.wanted = kept.policies[k]));
// By then the page around the player is listening.
addEventListener("DOMContentLoaded", () => open(kept.number));
