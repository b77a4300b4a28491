// What the trains did, in words.

const NONE = -1;

const ticksText = (ticks) => `${ticks} ${episode.unit}${ticks === 1 ? "" : "s"}`;
const waitingOf = (clip, train) => (clip.waits[train] ?? []).reduce((sum, wait) => sum + wait.length, 0);
const listed = (names) => new Intl.ListFormat("en-GB").format(names);
const placeText = (resource) => (resource === NONE ? "outside" : episode.resources[resource]);

// Trains beyond those with a name only stand in for closed tracks.
const trainText = (train) => (train < episode.names.length ? `train ${episode.names[train]}` : "a closure");

function causeText({ holder, wanted }) {
  if (holder === style.BREAKDOWN) return "its own breakdown";
  return holder === NONE ? "no train" : `${trainText(holder)} in ${episode.resources[wanted]}`;
}

function countsText(clip, trains) {
  const everyone = episode.names.map((_, train) => train);
  const states = [...trains.values()].map(({ state }) => state);
  const counts = style.TRAIN_STYLES.map(({ name }, state) => `${states.filter((each) => each === state).length} ${name}`);
  const away = everyone.filter((train) => !trains.has(train));
  if (!episode.arrive) return [...counts, `${away.length} outside`].join(" · ");
  const arrived = away.filter((train) => clip.arrivals[train] <= time).length;
  const never = away.filter((train) => !(train in clip.departures)).length;
  counts.unshift(`${arrived} of ${everyone.length} arrived`);
  counts.push(`${away.length - arrived - never} yet to depart`);
  if (never) counts.push(`${never} never departed`);
  return counts.join(" · ");
}

function stateText(clip, state) {
  const wait = clip.waits[chosen]?.find(({ since, until }) => since <= time && time < until);
  const [stuckSince, blockers] = clip.deadlocks[chosen] ?? [];
  if (stuckSince <= time) return `is deadlocked, and waits for ${listed(blockers.map((other) => episode.names[other]))}`;
  if (clip.arrivals[chosen] <= time) return `arrived at ${clockText(clip.arrivals[chosen])}`;
  if (state === BROKEN || wait?.holder === style.BREAKDOWN) return "is broken";
  if (wait) {
    const where = wait.stands_in === NONE ? "outside" : `in ${placeText(wait.stands_in)}`;
    return `is waiting ${where}${wait.holder === NONE ? ", with no train in its way" : ` for ${causeText(wait)}`}`;
  }
  if (state !== undefined) return `is ${style.TRAIN_STYLES[state].name}`;
  if (!(chosen in clip.departures)) return "never departs";
  if (clip.departures[chosen] > time) return `departs at ${clockText(clip.departures[chosen])}`;
  return episode.has_map ? "is outside the railway" : "is running";
}

function waitsText(clip) {
  const count = clip.waits[chosen]?.length;
  return count ? `waits ${count === 1 ? "once" : `${count} times`}, for ${ticksText(waitingOf(clip, chosen))} in all` : "never waits";
}

function fatalText({ fatal, knot: [since, knot] }) {
  const choice = `At ${clockText(fatal.time)}, ${trainText(fatal.train)} chose to enter ${placeText(fatal.resource)}.`;
  const names = listed(knot.toSorted((a, b) => a - b).map((train) => episode.names[train] ?? "a closure"));
  return `${choice} After that, a deadlock was certain. From ${clockText(since)}, trains ${names} cannot move.`;
}

function button(text, parent, action) {
  element("button", text, parent, "link").addEventListener("click", (event) => {
    event.stopPropagation();
    action();
  });
}

// A click on a row goes to the wait, and one on its holder goes there with that train.
function waitTable(waits, goTo) {
  const table = element("table");
  const header = element("tr", "", table);
  for (const title of ["From", "Place", "Length", "Held up by"]) element("th", title, header);
  const longest = Math.max(...waits.map((wait) => wait.length));
  for (const wait of waits) {
    const row = element("tr", "", table, wait.length === longest ? "wait taken" : "wait");
    row.addEventListener("click", () => goTo(wait, wait.train));
    button(clockText(wait.since), element("td", "", row), () => goTo(wait, wait.train));
    element("td", placeText(wait.stands_in), row);
    element("td", ticksText(wait.length), row);
    const cause = element("td", "", row);
    if (episode.names[wait.holder] === undefined) cause.append(causeText(wait));
    else button(causeText(wait), cause, () => goTo(wait, wait.holder));
  }
  return table;
}
