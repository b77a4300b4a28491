// What the trains did, in words.

const NONE = -1;

const ticksText = (ticks) => `${ticks} ${episode.unit}${ticks === 1 ? "" : "s"}`;
const deadlockOf = (clip, train) => clip.waits[train]?.find(({ cause }) => cause === "deadlocked");
const endingWaits = (clip, train) => (clip.waits[train] ?? []).filter(({ cause }) => cause !== "deadlocked");
const waitingOf = (clip, train) => endingWaits(clip, train).reduce((sum, wait) => sum + wait.length, 0);
const listed = (names) => new Intl.ListFormat("en-GB").format(names);
const placeText = (resource) => (resource === NONE ? "outside" : episode.resources[resource]);

// Trains beyond those with a name only stand in for closed tracks.
const nameOf = (train) => episode.names[train] ?? "a closure";
const trainText = (train) => (train < episode.names.length ? `train ${episode.names[train]}` : "a closure");

function obstacleText(wait, tick) {
  const [train, resource] = [trainText(wait.other), episode.resources[wait.wanted]];
  if (tick >= wait.freed) return `braking to a stand, since ${train} held ${resource}`;
  return `blocked by ${train}, which ${tick >= wait.left ? "has not yet released" : "holds"} ${resource}`;
}

// What holds the train at a tick of its wait.
function causeText(wait, tick = wait.since) {
  const [train, resource] = [trainText(wait.other), episode.resources[wait.wanted]];
  const isNamed = wait.other !== NONE;
  const passing = isNamed ? ` for ${train} to pass (expected in ${resource})` : "";
  switch (wait.cause) {
    case "blocked": return obstacleText(wait, tick);
    case "queued": return `queued behind ${train} for the terminal at ${resource}`;
    case "deadlocked": return isNamed ? `deadlocked by ${train}, which holds ${resource}` : "deadlocked";
    case "broken": return "broken down";
    case "masked": return `held by the safety mask${passing}`;
    case "ruled": return `held by a rule of the railway${passing}`;
    case "chosen": return `held${passing || " by choice of the policy or the plan"}`;
    default: return `held${passing || " with its way free"}`;
  }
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
  const wait = waitNow(clip, chosen);
  const [stuckSince, blockers] = clip.deadlocks[chosen] ?? [];
  if (stuckSince <= time) return `is deadlocked${blockers.length ? `, and waits for ${listed(blockers.map(nameOf))}` : ""}`;
  if (clip.arrivals[chosen] <= time) return `arrived at ${clockText(clip.arrivals[chosen])}`;
  if (state === BROKEN || wait?.cause === "broken") return "is broken down";
  if (wait) return `is waiting ${wait.stands_in === NONE ? "outside" : `in ${placeText(wait.stands_in)}`}, ${causeText(wait, time)}`;
  if (state !== undefined) return `is ${style.TRAIN_STYLES[state].name}`;
  if (!(chosen in clip.departures)) return "never departs";
  if (clip.departures[chosen] > time) return `departs at ${clockText(clip.departures[chosen])}`;
  return episode.has_map ? "is outside the railway" : "is running";
}

function waitsText(clip) {
  const waits = endingWaits(clip, chosen);
  const counted = `waits ${waits.length === 1 ? "once" : `${waits.length} times`}, for ${ticksText(waitingOf(clip, chosen))}`;
  if (!clip.is_excerpt) return waits.length ? `${counted} in all` : "never waits";
  const [first, last] = clip.period.map(clockText);
  return `${waits.length ? counted : "does not wait"} in the part that is shown, from ${first} to ${last}`;
}

function endingText(clip) {
  if (!episode.arrive) return "";
  if (!(chosen in clip.arrivals)) return "does not arrive";
  if (!(chosen in clip.lateness)) return "";
  return clip.lateness[chosen] ? `ends ${ticksText(clip.lateness[chosen])} late` : "ends on time";
}

// How the chosen train fares in the whole episode.
function fateText(clip) {
  const deadlock = deadlockOf(clip, chosen);
  if (!deadlock) return [waitsText(clip), endingText(clip)].filter(Boolean).join(", and ");
  const before = endingWaits(clip, chosen).length ? `${waitsText(clip).replace(/ in all$/, "")}, and then ` : "";
  return `${before}is deadlocked from ${clockText(deadlock.since)} and waits for ever`;
}

function fatalText({ fatal, knot: [since, knot] }) {
  const standstill = `From ${clockText(since)}, trains ${listed(knot.toSorted((a, b) => a - b).map(nameOf))} cannot move.`;
  if (!fatal) return standstill;
  const choice = `At ${clockText(fatal.time)}, ${trainText(fatal.train)} chose to enter ${placeText(fatal.resource)}.`;
  return `${choice} After that, a deadlock was certain. ${standstill}`;
}

function button(text, parent, action) {
  element("button", text, parent, "link").addEventListener("click", (event) => {
    event.stopPropagation();
    action();
  });
}

// A click on a row goes to the wait, and one on the other train goes there with that train.
function waitTable(waits, goTo) {
  const table = element("table");
  const header = element("tr", "", table);
  for (const title of ["From", "Place", "Length", "Cause"]) element("th", title, header);
  const longest = Math.max(...waits.map((wait) => wait.length));
  for (const wait of waits) {
    const row = element("tr", "", table, wait.length === longest ? "wait taken" : "wait");
    row.addEventListener("click", () => goTo(wait, wait.train));
    button(clockText(wait.since), element("td", "", row), () => goTo(wait, wait.train));
    element("td", placeText(wait.stands_in), row);
    element("td", wait.cause === "deadlocked" ? "for ever" : ticksText(wait.length), row);
    const cause = element("td", "", row);
    if (episode.names[wait.other] === undefined) cause.append(causeText(wait));
    else button(causeText(wait), cause, () => goTo(wait, wait.other));
  }
  return table;
}
