"""The keys of `train` whose best value depends on the kind of railway. Its rulebook names them."""

import logging
from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING

from marl_rail.formats.environment import states_rule
from marl_rail.railway.model import Railway
from marl_rail.sim.rulebooks import rulebook_of

if TYPE_CHECKING:
    from marl_rail.jobs.train import TrainConfig


def with_usual_keys(config: "TrainConfig", railway: Railway, given: Sequence[str]) -> "TrainConfig":
    """What the user, the environment file or an earlier run has said stays as it is."""
    if config.resume:
        return config

    def is_settled(key: str) -> bool:
        group, _, name = key.partition(".")
        if group == "rules":
            return config.rules.get(name) is not None or states_rule(config.env, name)
        return bool(config.init and group in ("obs", "algo")) or any(f"{each}.".startswith(f"{key}.") for each in given)

    obs = config.obs["name"] if is_settled("obs") or config.obs["name"] != "image" else None
    safety = config.safety if is_settled("safety") or config.safety else None
    usual = rulebook_of(railway).usual_training(railway, config.algo["name"], obs, safety)
    usual = {key: value for key, value in usual.items() if not (obs if key == "obs" else is_settled(key))}
    config = copy(config)
    for key, value in usual.items():
        group, _, name = key.partition(".")
        whole = getattr(config, group) | {name: value} if name else {"name": value} if key == "obs" else value
        setattr(config, group, whole)
    if usual:
        words = (f"{key}={value}".replace(" ", "").lower() for key, value in usual.items())
        logging.getLogger("marl_rail").info("On this railway the defaults are %s", " ".join(words))
    return config
