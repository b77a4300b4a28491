// The page's address keeps the episode, the policies and the train, so that they outlast a reload.

function readAddress() {
  const kept = new URLSearchParams(location.hash.slice(1));
  const number = Number(kept.get("episode"));
  const policies = ["policy", "beside"].map((key) => (kept.has(key) ? kept.get(key) || null : undefined));
  return { number: episodes[number] ? number : 0, name: kept.get("train"), policies };
}

function writeAddress(number, name, policies) {
  if (window !== top) return; // a notebook's frame has no address of its own
  const values = { episode: number || undefined, train: name ?? undefined, policy: policies[0], beside: policies[1] };
  const given = Object.entries(values).filter(([, value]) => value !== undefined);
  history.replaceState(null, "", `#${new URLSearchParams(given.map(([key, value]) => [key, value ?? ""]))}`);
}
