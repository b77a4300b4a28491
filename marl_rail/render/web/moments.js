// The moment that is shown, as Recording.scene has it.

const [RUNNING, WAITING, BROKEN, DEADLOCKED] = [0, 1, 2, 3];
let episode = null;
let time = 0;
let chosen = null; // a train's number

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

function sceneOf(clip) {
  const trains = new Map();
  for (const [key, moves] of Object.entries(clip.moves)) {
    const k = lastUpTo(moves.start, time);
    if (k < 0 || time > moves.until[k] - 1e-9) continue;
    const [start, end] = [moves.start[k], moves.end[k]];
    const broken = clip.breakdowns[key]?.some(([since, until]) => since <= time && time < until);
    const state = clip.deadlocks[key]?.[0] <= time ? DEADLOCKED : broken ? BROKEN : time > moves.ready[k] + 1e-9 ? WAITING : RUNNING;
    const pose = poseOn(clip.runs[moves.run[k]], end > start ? Math.min(1, (time - start) / (end - start)) : 1);
    trains.set(Number(key), { pose, state, move: k });
  }
  return trains;
}

function clockText(tick) {
  if (episode.epoch === null) return `${episode.unit} ${Math.floor(tick)}`;
  return new Date(episode.epoch + 60000 * tick).toISOString().slice(0, 16).replace("T", " ");
}

// A train that is not on the railway is looked for where it will enter, or where it has left.
function spotOf(clip, train) {
  const moves = clip.moves[train];
  if (!moves) return null;
  const k = Math.max(0, lastUpTo(moves.start, time));
  const share = moves.end[k] > moves.start[k] ? (time - moves.start[k]) / (moves.end[k] - moves.start[k]) : 1;
  return poseOn(clip.runs[moves.run[k]], Math.min(1, Math.max(0, share))).slice(0, 2);
}

// An event is a train's entering a place, beginning or ending a wait, or arriving.
function eventsOf(clip, train) {
  const entries = clip.moves[train]?.start ?? [];
  const waits = (clip.waits[train] ?? []).flatMap(({ since, until }) => [since, until]);
  return [...entries.map(Math.ceil), ...waits, clip.departures[train], clip.arrivals[train]].filter(Number.isFinite);
}
