"""The commands as functions, for scripts and notebooks."""

from dataclasses import fields
from typing import Any

import networkx as nx

from marl_rail.errors import require, require_whole
from marl_rail.jobs.config.common import EPISODES_PER_SEED
from marl_rail.jobs.config.keys import dotted, literal, typed
from marl_rail.jobs.evaluate import EvaluateConfig, evaluate
from marl_rail.jobs.train import Run, train
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.jobs.training.resolving import resolve_config
from marl_rail.jobs.watching import EpisodeReplay, replay_of
from marl_rail.railway.model import Railway
from marl_rail.report.measure import Summary


def train_policy(**keys: Any) -> Run:
    """Do what `train` does, with its keys. `algo={"name": "ppo", "envs": 64}` stands for `algo=ppo algo.envs=64`."""
    objects = _take_objects(keys, TrainConfig, "compare")
    return train(*resolve_config(literal(dotted(keys)), objects))


def evaluate_policies(policies: Any, **keys: Any) -> dict[str, Summary]:
    """Do what `evaluate` does, with its keys, and return the `policies` of results.json.

    `policies` is a list of names, runs' folders and `Policy` objects, or a dict that gives each a name.
    """
    return evaluate(_evaluation(policies, keys))


def watch(policies: Any, episode: int = 0, **keys: Any) -> EpisodeReplay:
    """Play one of the episodes of `evaluate_policies`, with the same arguments, and return its replay."""
    require_whole(0, EPISODES_PER_SEED - 1, episode=episode)
    for key in ("episodes", "timetables", "sweep", "out", "figures", "ray"):
        require(key not in keys, f"watch plays one episode and writes nothing, so it takes no {key}")
    return replay_of(_evaluation(policies, keys), episode)


def _evaluation(policies: Any, keys: dict[str, Any]) -> EvaluateConfig:
    require("policy" not in keys, "give the policies as the first argument, not as policy=")
    objects = _take_objects(keys, EvaluateConfig)
    config: EvaluateConfig = typed(EvaluateConfig, dotted(keys))
    vars(config).update(objects, policy=policies)
    return config


def _take_objects(keys: dict[str, Any], schema: type, *others: str) -> dict[str, Any]:
    """Check the names of `keys`, and remove those whose values a command line could not hold."""
    known = [each.name for each in fields(schema)]
    for key in keys:
        require(key.split(".")[0] in known, f"unknown key {key}; the keys are {', '.join(known)}")
    for key in ("plugins", "figures"):
        if key in keys and not isinstance(keys[key], list | tuple):
            keys[key] = [keys[key]]
    env = keys.get("env")
    holds_objects = any(
        isinstance(each, Railway | nx.Graph) for each in (env if isinstance(env, list | tuple) else [env])
    )
    taken = [*others, "env"] if holds_objects else others
    return {key: keys.pop(key) for key in taken if key in keys}
