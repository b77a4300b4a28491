"""Whole seeded episodes through the public API, as fingerprints.

`python tests/support/released_api.py > tests/format1/api.json` recorded them at commit 0c78c1e.
Never record them again.
"""

import hashlib
import inspect
import json
import math
import tempfile
from functools import partial
from operator import attrgetter
from pathlib import Path

import numpy as np

import forking
import marl_rail

MISHAPS = {"breakdown_rate": 0.05, "slow_rate": 0.1}
COMMON = ("local", "vector", "image", "flatland")
RAILWAYS = {
    "station": ({}, (*COMMON, "routes")),
    "station_grid_both": ({"rules": MISHAPS | {"reward": "delay"}}, (*COMMON, "routes")),
    "short_corridors": ({}, ("local", "routes")),
    "line60": ({"trains": 30, "rules": MISHAPS}, (*COMMON, "traffic")),
    "toy": ({"rules": {"reward": "paper"}}, ("local",)),
    "circuits": ({"rules": MISHAPS | {"days": 3}}, (*COMMON, "meet")),
}
EVALUATIONS = {
    "station": "episodes=25 policy=random,greedy,safe,exact,station,mcts mcts.iterations=30",
    "line60": "episodes=2 trains=40 policy=random,safe,forced_wait,path_to_destination,tah_fp,tah_cf,line,mcts"
    " mcts.iterations=4 mcts.actions=moves mcts.horizon=120",  # the last two were the defaults of the releases
    "circuits": "episodes=2 days=4 policy=first_come,random,mcts mcts.iterations=4",
}
LONGEST = 1500  # steps


class Fingerprint:
    """Whole numbers and words go into a hash. Fractions go into a weighted sum, since processors round differently."""

    def __init__(self):
        self.hash, self.sum, self.count = hashlib.sha256(), 0.0, 0

    def add(self, value):
        if type(value) in (str, int, bool):
            self.hash.update(repr(value).encode())
        elif isinstance(value, dict):
            for key, part in value.items():
                self.add(key)
                self.add(part)
        elif isinstance(value, (list, tuple)):
            for part in value:
                self.add(part)
        elif isinstance(value, float) and math.isfinite(value):  # as below, but far faster
            self.sum += abs(value) * (2 + math.sin(self.count + (value < 0)))
            self.count += 1
        elif np.asarray(value).dtype.kind == "f":
            values = np.ravel(value).astype(float)
            infinite = np.isinf(values)
            if infinite.any():  # one would swallow the whole sum
                self.hash.update(np.where(infinite, np.sign(values), 0).astype(np.int8).tobytes())
                values[infinite] = 0
            (places,) = values.nonzero()
            self.sum += float(np.abs(values[places]) @ (2 + np.sin(self.count + places + (values[places] < 0))))
            self.count += len(values)
        else:
            self.hash.update(repr(np.asarray(value).tolist()).encode())

    def value(self):
        return [self.hash.hexdigest()[:16], self.count, self.sum]


def mostly_moving(mask, count):
    moves = np.flatnonzero(mask[1:]) + 1
    return int(moves[count % len(moves)]) if len(moves) and count % 7 else 0


def parallel(mark, env, obs, **options):
    env, count = marl_rail.parallel_env(env, obs, **options), 0
    for seed in (0, 1):
        observations, infos = env.reset(seed=seed)
        mark.add((observations, infos))
        while env.agents and count < LONGEST * len(env.possible_agents):
            actions = {a: mostly_moving(observations[a]["action_mask"], count := count + 1) for a in env.agents}
            step = env.step(actions)
            observations = step[0]
            mark.add((step, env.state()))


def aec(mark, env, obs, **options):
    env = marl_rail.aec_env(env, obs, **options)
    env.reset(seed=2)
    for count, agent in enumerate(env.agent_iter(LONGEST)):
        seen, _, ended, cut, _ = last = env.last()
        mark.add((agent, last))
        env.step(None if ended or cut else mostly_moving(seen["action_mask"], count))


def batch(mark, env, obs, **options):
    batch = marl_rail.batch_env(env, obs, size=3, seed=5, **options)
    for count in range(400):
        batch.step([mostly_moving(mask, count + k) for k, mask in enumerate(batch.masks)])
        ended = batch.outcomes > 0
        mark.add((batch.turns, batch.observations, batch.masks, batch.rewards, batch.outcomes))
        mark.add((batch.final_rewards[ended], batch.terminated[ended]))


def simulation(mark, env, safety, playing=None, more_fields=(), **options):
    """`playing` has further keywords of `Simulation`, and `more_fields` further attributes of its result."""
    episode = marl_rail.Simulation(marl_rail.load_railway(env, **options), seed=3, safety=safety, **(playing or {}))
    count = 0
    while not episode.done:
        mark.add((episode.now, episode.turn, episode.mask))
        episode = episode.copy() if count == 5 else episode
        episode.act(mostly_moving(episode.mask, count := count + 1))
    result = episode.result()
    fields = "outcome", "solved", "steps", "delay", "deadlocked", "waiting", "never_departed"
    mark.add({name: getattr(result, name) for name in (*fields, *more_fields)})


def meets(mark):
    env, over, count = marl_rail.meet_env(rules={"days": 5}), False, 0
    mark.add(env.reset(seed=1))
    while not over:
        mark.add(step := env.step(int((count := count + 1) % 3 > 0)))
        over = step[2] or step[3]


def evaluation(mark, env):
    with tempfile.TemporaryDirectory() as out:
        words = f"env={env}", *EVALUATIONS[env].split(), "seed=2", "figures=[]", f"out={out}"
        forking.run("marl_rail.evaluate", words).check_returncode()
        for name, summary in json.loads(Path(out, "results.json").read_text())["policies"].items():
            mark.add((name, summary["by_episode"], summary["safety"], summary["unfinished_trains"]))


CASES = {"meets": meets} | {f"evaluate-{env}": partial(evaluation, env=env) for env in EVALUATIONS}
for env, (options, observations) in RAILWAYS.items():
    for obs in observations:
        CASES[f"parallel-{env}-{obs}"] = partial(parallel, env=env, obs=obs, safety=obs != "local", **options)
    obs = observations[-1]
    CASES[f"in_turn-{env}"] = partial(parallel, env=env, obs="local", in_turn=True, held_out=True, **options)
    CASES[f"aec-{env}"] = partial(aec, env=env, obs=obs, **options)
    for safety in (False, True):
        CASES[f"batch-{env}-{safety}"] = partial(batch, env=env, obs=obs, safety=safety, **options)
        CASES[f"simulation-{env}-{safety}"] = partial(simulation, env=env, safety=safety, **options)


def fingerprint(case):
    mark = Fingerprint()
    case(mark)
    return mark.value()


def parameters(name):
    """The names that may be given by position, in order; and those that may only be named."""
    taken = [] if name == "InputError" else inspect.signature(attrgetter(name)(marl_rail)).parameters.values()
    kinds = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
    return [[parameter.name for parameter in taken if parameter.kind == kind] for kind in kinds]


if __name__ == "__main__":
    recorded = {"names": {name: parameters(name) for name in marl_rail.__all__}}
    recorded["episodes"] = {name: fingerprint(case) for name, case in CASES.items()}
    print(json.dumps(recorded).replace('], "', '],\n"'))
