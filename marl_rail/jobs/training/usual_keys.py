"""Some keys of `train` have a best value that depends on the kind of railway. They are filled in here."""

import logging
from collections.abc import Sequence
from copy import copy
from typing import Any

from marl_rail.jobs.kind import UNLESS
from marl_rail.jobs.kind_registry import kind_of
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.jobs.training.earlier_runs import NETWORK_KEYS, earlier_groups
from marl_rail.observations.registry import OBSERVATIONS
from marl_rail.railway.model import Railway


def with_usual_keys(config: TrainConfig, railway: Railway, given: Sequence[str]) -> TrainConfig:
    """Return the config with the kind's usual keys, but for those that the user, a file or an earlier run has set."""
    if config.resume:
        return config
    obs_is_chosen = _is_settled("obs", config, railway, given) or config.obs["name"] != "image"
    safety_is_chosen = _is_settled("safety", config, railway, given) or config.safety
    # A plug-in may have taken the name of one of our newer observations.
    obs = "plug-in" if OBSERVATIONS.needed_for(config.obs["name"]) else config.obs["name"]
    usual = kind_of(railway).usual_training(
        railway,
        algo=config.algo["name"],
        obs=obs if obs_is_chosen else None,
        safety=config.safety if safety_is_chosen else None,
    )
    if any(key in given for key in usual.get(UNLESS, ())):
        return config
    usual = {
        key: value for key, value in usual.items() if key != UNLESS and not _is_settled(key, config, railway, given)
    }
    if obs_is_chosen:
        usual.pop("obs", None)
    config = copy(config)
    for key, value in usual.items():
        _set(config, key, value)
    if usual:
        words = (f"{key}={value}".replace(" ", "").lower() for key, value in usual.items())
        logging.getLogger("marl_rail").info("On this railway the defaults are %s", " ".join(words))
    return config


def _is_settled(key: str, config: TrainConfig, railway: Railway, given: Sequence[str]) -> bool:
    """Tell whether the user, the environment file or the policy of `init` has set a key, or one below it."""
    group, _, name = key.partition(".")
    if group == "rules":
        return name in railway.stated_rules or isinstance(config.env, Railway)  # one that is built has set all
    if config.init and group in ("obs", "algo") and _is_taken_over(group, name, config):
        return True
    return any(own == key or own.startswith(f"{key}.") for own in given)


def _is_taken_over(group: str, name: str, config: TrainConfig) -> bool:
    """Tell whether `init` settles a key of `obs` or `algo`. Another learner settles only those of its network."""
    return group == "obs" or name in NETWORK_KEYS or earlier_groups(str(config.init))["algo"] == config.algo["name"]


def _set(config: TrainConfig, key: str, value: Any) -> None:
    """Set a dotted key, without changing a dict that the config shares with its original."""
    group, _, name = key.partition(".")
    if name:
        setattr(config, group, getattr(config, group) | {name: value})
    elif key == "obs":
        config.obs = {"name": value}
    else:
        setattr(config, key, value)
