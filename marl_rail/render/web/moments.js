// The moment that is shown, as Recording.scene has it.

const [RUNNING, WAITING, BROKEN, DEADLOCKED] = [0, 1, 2, 3];
let episode = null;
let time = 0;
let chosen = null; // a train's number
let marked = null; // the number of a resource that was chosen in a chart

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

// A train that has a length also has a body: its run, and how far along that its tail and its head are.
function placeOf(clip, moves, k) {
  const run = clip.runs[moves.run[k]], [start, end] = [moves.start[k], moves.end[k]];
  const share = end > start ? Math.min(1, Math.max(0, (time - start) / (end - start))) : 1;
  if (!moves.extents) return { pose: poseOn(run, share) };
  const [tail, head] = ["tail", "head"].map((name) => ((1 - share) * moves.extents[name][k] + share * moves.extents[`${name}_to`][k]) / style.FINE);
  return { pose: poseOn(run, head / run.along.at(-1)), body: [run, tail, head] };
}

function sceneOf(clip) {
  const trains = new Map();
  for (const [key, moves] of Object.entries(clip.moves)) {
    const k = lastUpTo(moves.start, time);
    if (k < 0 || time > moves.until[k] - 1e-9) continue;
    const broken = clip.breakdowns[key]?.some(([since, until]) => since <= time && time < until);
    const state = clip.deadlocks[key]?.[0] <= time ? DEADLOCKED : broken ? BROKEN : time > moves.ready[k] + 1e-9 ? WAITING : RUNNING;
    trains.set(Number(key), { ...placeOf(clip, moves, k), state, move: k });
  }
  return trains;
}

function clockText(tick) {
  if (episode.epoch === null) return `${episode.unit} ${Math.floor(tick)}`;
  return new Date(episode.epoch + episode.tick * tick).toISOString().slice(0, episode.unit === "second" ? 19 : 16).replace("T", " ");
}

// A train that is not on the railway is looked for where it will enter, or where it has left.
function spotOf(clip, train) {
  const moves = clip.moves[train];
  if (!moves) return null;
  return placeOf(clip, moves, Math.max(0, lastUpTo(moves.start, time))).pose.slice(0, 2);
}

function waitNow(clip, train) {
  return clip.waits[train]?.find(({ since, until, cause }) => since <= time && (time < until || cause === "deadlocked"));
}

// An event is a train's entering a place, beginning or ending a wait, or arriving.
function eventsOf(clip, train) {
  const entries = clip.moves[train]?.start ?? [];
  const waits = (clip.waits[train] ?? []).flatMap(({ since, until }) => [since, until]);
  return [...entries.map(Math.ceil), ...waits, clip.departures[train], clip.arrivals[train]].filter(Number.isFinite);
}
