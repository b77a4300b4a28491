"""The public API of the second release, and whole seeded episodes of what was new in it.

tests/release2/README.md says how they were recorded at commit 618dca3. Never record them again.
"""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import yaml

import forking
import marl_rail
from paths import RELEASE2
from released_api import MISHAPS, aec, batch, fingerprint, mostly_moving, parallel, parameters, simulation

LEVEL = str(RELEASE2 / "level.json.gz")
PROBLEM = str(RELEASE2 / "problem.json")
SPLITS = ("train", "validation", "test")
COMMANDS = ("train", "evaluate", "schedule", "convert", "template", "list")
METHODS = (
    "FlatlandDriver.actions",
    "Learner.learn",
    "Learner.metrics",
    "Learner.restore",
    "Learner.training_state",
    "Learner.weights",
    "Observation.observe",
    "Policy.act",
    "Policy.action_values",
    "Policy.choose",
    "Policy.decide",
    "Policy.play",
    "Reward.credit",
    "Reward.score",
    "Simulation.act",
    "Simulation.copy",
    "Simulation.reset",
    "Simulation.result",
    "Task.batch",
    "Task.discounts",
    "TrainedPolicy.choose",
)
ATTRIBUTES = {
    "batch": "turns observations masks rewards outcomes final_rewards terminated states step",
    "checkpoint": "weights shape actions algo",
    "place": "resource point direction successors",
    "policy": "obs obs_options value_name",
    "railway": "layout trains",
    "resource": "name tracks",
    "result": "outcome solved steps delay episode_return score arrived objective deadlocked waiting never_departed",
    "reward": "railway gamma ends_on_arrival",
    "run": "policy folder results objective",
    "simulation": "now turn mask done",
    "snapshot": "now outcome place goal ready on_railway arrived deadlocked delay held",
    "task": "shape actions railway random",
    "train": "name priority",
}


def vector(mark, env, obs, **options):
    env = marl_rail.vector_env(env, obs, size=3, **options)
    observations, infos = env.reset(seed=4)
    mark.add((observations, infos))
    for count in range(200):
        step = env.step(np.array([mostly_moving(mask, count + row) for row, mask in enumerate(infos["action_mask"])]))
        infos = step[-1]
        mark.add(step)


def evaluation(mark, env, policies, **keys):
    with tempfile.TemporaryDirectory() as out:
        results = marl_rail.evaluate_policies(policies, env=env, seed=2, figures=[], out=out, **keys)
    for name, summary in results.items():
        mark.add((name, summary["by_episode"], summary["safety"], summary["unfinished_trains"]))


def snapshots(mark, env, **options):
    """Mark every snapshot that an observation in Python is given."""

    class Onlooker(marl_rail.Observation):
        def __init__(self, railway):
            super().__init__(railway)
            self.space = gymnasium.spaces.Box(0, 1, (1,))

        def observe(self, snapshot, train):
            mark.add({name: getattr(snapshot, name) for name in ATTRIBUTES["snapshot"].split()})
            return [snapshot.on_railway[train]]

    marl_rail.register_observation("onlooker", Onlooker)
    parallel(mark, env, "onlooker", **options)


def level_cases():
    figures = ("episode_return", "score", "arrived")
    cases = {}
    for obs in ("tree", "ways"):
        cases[f"parallel-{obs}"] = partial(parallel, env=LEVEL, obs=obs)
        cases[f"choices_only-{obs}"] = partial(parallel, env=LEVEL, obs=obs, choices_only=True)
    for reward in ("flatland", "delay", "arrival"):
        cases[f"batch-{reward}"] = partial(batch, env=LEVEL, obs="ways", rules={"reward": reward})
    for safety in (False, True):
        cases[f"simulation-{safety}"] = partial(simulation, env=LEVEL, safety=safety, more_fields=figures)
    for split in SPLITS:
        cases[f"generated-{split}"] = partial(
            parallel, env="flatland", obs="ways", size=0, choices_only=True, split=split
        )
    cases["aec"] = partial(aec, env=LEVEL, obs="ways")
    cases["evaluate"] = partial(evaluation, env=LEVEL, policies=["greedy", "safe"])
    return {f"level-{name}": case for name, case in cases.items()}


def problem_cases():
    delayed = {"shift": 300}
    figures = ("episode_return", "objective")
    cases = {}
    for safety in (False, True):
        options = {"env": PROBLEM, "safety": safety, "rules": delayed}
        cases[f"parallel-{safety}"] = partial(parallel, obs="contests", **options)
        cases[f"batch-{safety}"] = partial(batch, obs="contests", **options)
        cases[f"simulation-{safety}"] = partial(simulation, more_fields=figures, **options)
    # Under the safety mask no rollout fails. The credit of one that does is not pinned.
    credited = delayed | {"reward": "counterfactual"}
    cases["counterfactual"] = partial(batch, env=PROBLEM, obs="contests", safety=True, rules=credited)
    cases["evaluate"] = partial(
        evaluation, env=PROBLEM, policies=["first_come", "search"], search={"iterations": 50}, rules=delayed, episodes=3
    )
    return {f"problem-{name}": case for name, case in cases.items()}


def generated_layout_cases():
    cases = {}
    for env in ("generated", "generated_grid", "junctions"):
        for split in SPLITS:
            cases[f"{env}-parallel-{split}"] = partial(parallel, env=env, obs="routes", split=split)
            cases[f"{env}-simulation-{split}"] = partial(simulation, env=env, safety=True, playing={"split": split})
        for split in ("validation", "test"):  # `evaluate` plays no training episodes
            cases[f"{env}-evaluate-{split}"] = partial(
                evaluation, env=env, policies=["greedy", "safe"], episodes=4, split=split
            )
    return cases


def station_and_line_cases():
    line = {"env": "line60", "trains": 12}
    cases = {
        "vector_env": partial(vector, env="station", obs="vector"),
        "at_once-vector_env": partial(vector, env="station", obs="vector", in_turn=False, safety=True),
        "at_once-batch": partial(batch, env="station", obs="vector", in_turn=False),
        "at_once-simulation": partial(simulation, env="station", safety=False, playing={"in_turn": False}),
        "at_once-evaluate": partial(evaluation, env="station", policies=["greedy", "safe"], episodes=20, in_turn=False),
        "line-counterfactual": partial(batch, obs="traffic", safety=True, rules={"reward": "counterfactual"}, **line),
        "snapshot-station": partial(snapshots, env="station", rules=MISHAPS),
        "snapshot-line": partial(snapshots, env="toy", rules=MISHAPS),
    }
    for split in SPLITS:
        cases[f"station-parallel-{split}"] = partial(parallel, env="station", obs="vector", split=split)
        cases[f"station-batch-{split}"] = partial(batch, env="station", obs="vector", split=split)
        cases[f"line-simulation-{split}"] = partial(simulation, safety=True, playing={"split": split}, **line)
    return cases


CASES = level_cases() | problem_cases() | generated_layout_cases() | station_and_line_cases()


def dotted_keys(config, prefix=""):
    """Return the names of all keys of a nested config, as the command line spells them."""
    keys = []
    for key, value in config.items():
        if isinstance(value, dict) and value:
            keys += dotted_keys(value, f"{prefix}{key}.")
        else:
            keys.append(prefix + key)
    return keys


def printed_keys(command, *words):
    """Return the keys that `--cfg job` prints."""
    done = forking.run(f"marl_rail.{command}", [*words, "--cfg", "job"])
    done.check_returncode()
    return dotted_keys(yaml.safe_load(done.stdout))


def recorded_keys():
    """Return the keys of each command, and those that each choice of `algo` and `obs` adds to `train`."""
    keys = {command: printed_keys(command) for command in COMMANDS}
    keys["train"] = [key for key in keys["train"] if not key.startswith(("algo.", "obs."))]
    configs = Path(marl_rail.__file__).parents[1] / "configs"
    for group in ("algo", "obs"):
        for path in sorted((configs / group).glob("*.yaml")):
            choice = f"{group}={path.stem}"
            keys[f"train {choice}"] = [key for key in printed_keys("train", choice) if key.startswith(f"{group}.")]
    return keys


if __name__ == "__main__":
    recorded = {
        "names": {name: parameters(name) for name in (*marl_rail.__all__, *METHODS)},
        "attributes": {owner: names.split() for owner, names in ATTRIBUTES.items()},
        "episodes": {name: fingerprint(case) for name, case in CASES.items()},
        "keys": recorded_keys(),
    }
    Path(sys.argv[1]).write_text(json.dumps(recorded).replace('], "', '],\n"') + "\n")
