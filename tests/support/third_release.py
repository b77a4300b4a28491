"""The public API of the third release, and whole seeded episodes on every kind of railway.

tests/release3/README.md says how they were recorded at commit cf211bb. Never record them again.
The name of each case begins with the only kind that it needs.
"""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np

import marl_rail
import second_release
from paths import RELEASE3
from released_api import MISHAPS, aec, batch, fingerprint, mostly_moving, parallel, parameters, simulation
from second_release import LEVEL, PROBLEM, evaluation, recorded_keys, vector

STOPS = str(RELEASE3 / "stops.json.gz")
METHODS = (
    *second_release.METHODS,
    "Lessons.load",
    "Lessons.save",
    "Observation.observe_all",
    "Policy.begin_episode",
    "Simulation.observe",
    "TrainedPolicy.fits",
    "TrainedPolicy.modules",
)
SEARCH = {"search": {"iterations": 40}}
GRAPH = {"obs": "graph", "obs_options": {"nodes": 32}}
LINE = {"env": "line60", "trains": 16}
CIRCUITS = {"env": "circuits", "rules": MISHAPS | {"days": 2}}
MAX_DECISIONS = 150
STORED_POLICIES = dict.fromkeys(("graph", "imitation", "routes", "alphazero", "general"), "station") | {"gate": LEVEL}


def decisions(mark, env, policy, obs, keys=None, **options):
    """Mark what each train sees, and what the policy decides there."""
    episode = marl_rail.Simulation(marl_rail.load_railway(env, **options), seed=1, safety=policy == "safe")
    policy = marl_rail.load_policy(policy, **(keys or {}))
    for _ in range(MAX_DECISIONS):
        if episode.done:
            break
        action = int(policy.decide(episode))
        mark.add((episode.now, episode.turn, episode.mask, episode.observe(obs), action))
        episode.act(action)


def dict_batch(mark, env, obs, **options):
    """Mark a batch whose observations are a dict of arrays."""
    episodes = marl_rail.batch_env(env, obs, size=3, seed=5, **options)
    for count in range(MAX_DECISIONS):
        episodes.step([mostly_moving(mask, count + row) for row, mask in enumerate(episodes.masks)])
        mark.add((episodes.turns, dict(episodes.observations), episodes.masks, episodes.rewards, episodes.outcomes))
        mark.add(episodes.states())


def demonstrations(mark, env, obs, teacher, **options):
    lessons = marl_rail.collect(env, obs, teacher, decisions=60, seed=3, **options)
    observations = lessons.observations
    mark.add(dict(observations) if isinstance(observations, dict) else observations)
    mark.add((lessons.masks, lessons.actions, lessons.episodes, lessons.trains))


def visits(mark, **mcts):
    episode = marl_rail.Simulation(marl_rail.load_railway("station"), seed=1)
    policy = marl_rail.load_policy("mcts", mcts=mcts)
    while not episode.done:
        counts = np.asarray(policy.visits(episode))
        mark.add(counts)
        episode.act(int(counts.argmax()))


def action_values(run):
    """Return what a stored run's policy makes of the allowed actions at the first decisions of one episode."""
    policy = marl_rail.load_policy(RELEASE3 / run if run != "general" else run)
    episode = marl_rail.Simulation(marl_rail.load_railway(STORED_POLICIES[run]), seed=1, safety=True)
    values = []
    for count in range(8):
        seen = episode.observe(policy.obs, **policy.obs_options)
        rows = {name: part[None] for name, part in seen.items()} if policy.obs == "graph" else seen[None]
        values += policy.action_values(rows, episode.mask[None])[0, episode.mask != 0].tolist()
        episode.act(mostly_moving(episode.mask, count + 1))
    return values


def station_cases():
    played = partial(evaluation, env="station", episodes=10)
    centred = {"centred": True, "turned": True, "ways": True}
    return {
        "parallel-graph": partial(parallel, env="station", rules=MISHAPS, **GRAPH),
        "parallel-graph-generated": partial(parallel, env="generated", obs="graph", split="test"),
        "parallel-centred": partial(parallel, env="generated_grid", obs="image", obs_options=centred, split="test"),
        "aec-graph": partial(aec, env="station_grid", **GRAPH),
        "batch-graph": partial(dict_batch, env="station", safety=True, **GRAPH),
        "decisions-safe": partial(decisions, env="short_corridors", policy="safe", obs="graph"),
        "decisions-search": partial(decisions, env="station", policy="search", obs="routes", keys=SEARCH),
        "collect": partial(demonstrations, env="generated", obs="graph", teacher="safe", safety=True),
        "visits": partial(visits, iterations=40),
        "safe": partial(played, policies=["safe", "first_come"], rules=MISHAPS),
        "search": partial(played, policies=["search", "exact"], **SEARCH),
        "search-corridors": partial(evaluation, env="short_corridors", policies=["search"], episodes=2, **SEARCH),
        "mcts": partial(played, policies=["mcts"], mcts={"iterations": 20}),
        "guided": partial(played, policies=["mcts"], mcts={"iterations": 8, "guide": str(RELEASE3 / "alphazero")}),
        "general": partial(played, policies=["general"], episodes=30),
        "general-generated": partial(evaluation, env="generated", policies=["general", "station"], episodes=20),
    }


def line_cases():
    played = partial(evaluation, episodes=2, **LINE)
    return {
        "parallel-graph": partial(parallel, safety=True, rules=MISHAPS, **LINE, **GRAPH),
        "batch-traffic": partial(batch, obs="traffic", safety=True, rules=MISHAPS, **LINE),
        "vector_env": partial(vector, env="toy", obs="local"),
        "decisions-safe": partial(decisions, policy="safe", obs="traffic", **LINE),
        "safe": partial(played, policies=["safe", "line"], rules=MISHAPS),
        "search": partial(played, policies=["search"], trains=40, **SEARCH),
        "mcts": partial(played, policies=["mcts"], mcts={"iterations": 4}, rules=MISHAPS),
    }


def flatland_cases():
    cases = {}
    for version, level in (("level", LEVEL), ("stops", STOPS)):
        played = partial(evaluation, env=level, episodes=1)
        figures = ("episode_return", "score", "arrived", "served", "penalties")
        cases |= {
            f"{version}-parallel-tree": partial(parallel, env=level, obs="tree"),
            f"{version}-parallel-graph": partial(parallel, env=level, choices_only=True, **GRAPH),
            f"{version}-parallel-ways": partial(parallel, env=level, obs="ways", choices_only=True),
            f"{version}-batch-paths": partial(batch, env=level, obs="paths", safety=True, rules={"reward": "arrival"}),
            f"{version}-simulation": partial(simulation, env=level, safety=True, more_fields=figures),
            f"{version}-decisions-safe": partial(decisions, env=level, policy="safe", obs="gate"),
            f"{version}-safe": partial(played, policies=["greedy", "safe", "flatland"]),
            f"{version}-search": partial(played, policies=["search"], **SEARCH),
            f"{version}-mcts": partial(played, policies=["mcts"], mcts={"iterations": 3}),
        }
    crowded = partial(evaluation, size=2, episodes=2)
    cases["generated"] = partial(crowded, env="flatland", policies=["safe", "search", "flatland"], **SEARCH)
    cases["generated-stops"] = partial(crowded, env="flatland_stops", policies=["safe", "search"], **SEARCH)
    return cases


def displib_cases():
    delayed = {"env": PROBLEM, "safety": True, "rules": {"shift": 300}}
    played = partial(evaluation, env=PROBLEM, episodes=1)
    return {
        "parallel-contests": partial(parallel, obs="contests", **delayed),
        "parallel-graph": partial(parallel, **delayed, **GRAPH),
        "batch-contests": partial(batch, obs="contests", **delayed),
        "decisions-safe": partial(decisions, env=PROBLEM, policy="safe", obs="contests", rules={"shift": 300}),
        "first_come": partial(played, policies=["first_come"], episodes=3, rules={"shift": 300}),
        "search": partial(played, policies=["search"], **SEARCH),
        "mcts": partial(played, policies=["mcts"], mcts={"iterations": 6}),
    }


def circuit_cases():
    played = partial(evaluation, episodes=2, **CIRCUITS)
    return {
        "parallel-graph": partial(parallel, **CIRCUITS, **GRAPH),
        "batch-meet": partial(batch, obs="meet", **CIRCUITS),
        "decisions-safe": partial(decisions, policy="safe", obs="meet", **CIRCUITS),
        "first_come": partial(played, policies=["first_come"]),
        "mcts": partial(played, policies=["mcts"], mcts={"iterations": 3}),
    }


KINDS = {
    "stations": station_cases(),
    "lines": line_cases(),
    "flatland": flatland_cases(),
    "displib": displib_cases(),
    "circuits": circuit_cases(),
}
CASES = {f"{kind}-{name}": case for kind, cases in KINDS.items() for name, case in cases.items()}


if __name__ == "__main__":
    recorded = {
        "names": {name: parameters(name) for name in (*marl_rail.__all__, *METHODS)},
        "episodes": {name: fingerprint(case) for name, case in CASES.items()},
        "action_values": {run: action_values(run) for run in STORED_POLICIES},
        "keys": recorded_keys(),
    }
    Path(sys.argv[1]).write_text(json.dumps(recorded).replace('], "', '],\n"') + "\n")
