"""The keys that `resume` and `init` take over from an earlier run."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from marl_rail.errors import require
from marl_rail.formats.checkpoint import read_checkpoint
from marl_rail.jobs.config.keys import literal
from marl_rail.jobs.config.stored import read_settings
from marl_rail.jobs.training.config import LEARNING_SHARE, TrainConfig
from marl_rail.learners.registry import LEARNERS, checkpoint_path

NETWORK_KEYS = "network", "hidden", "channels", "width", "depth"
AFTER_A_GATE = {"algo": "ppo", "obs": "gate"}  # `algo=gate` would leave the layers as they are
LOGITS_AS_VALUES = 0.02  # brings the logits of another learner's network to the size of a DQN's advantages


def earlier_groups(source: str) -> dict[str, str]:
    """Return the names of an earlier run's learner and observation."""
    checkpoint = read_checkpoint(checkpoint_path(source))
    return {"algo": checkpoint.algo["name"], "obs": checkpoint.obs["name"]}


def default_groups(resume: str, init: str) -> dict[str, str]:
    """Return the learner and the observation with which `resume` or `init` goes on, unless the user names others."""
    if resume:
        return earlier_groups(resume)
    groups = earlier_groups(init) if init else {}
    return AFTER_A_GATE if groups == {"algo": "gate", "obs": "gate"} else groups


def inherited(config: DictConfig, given: Sequence[str]) -> DictConfig:
    """Return an earlier run's settings, changed only by the keys that were `given` now."""
    if config.resume:
        return _resumed(config, given)
    return _started_from(config, given) if config.init else config


def _started_from(config: DictConfig, given: Sequence[str]) -> DictConfig:
    checkpoint = read_checkpoint(checkpoint_path(config.init))
    for group, options in (("algo", _algo_keys(checkpoint.algo, config.algo)), ("obs", checkpoint.obs)):
        for key, value in options.items():
            # `lines` would send the training back to random lines, away from `env`. A device may not exist here.
            is_open = f"{group}.{key}" not in given and key not in ("lines", "device")
            if is_open and options["name"] == config[group].name:
                OmegaConf.update(config, f"{group}.{key}", literal(value), merge=False, force_add=True)
    return config


def _algo_keys(earlier: dict[str, Any], algo: DictConfig) -> dict[str, Any]:
    """Return the options that a learner takes over: all if it is the same one, and otherwise those of the network."""
    if earlier["name"] == algo.name or not earlier.get("network") or algo.name not in LEARNERS.names():
        return earlier
    known = {each.name for each in fields(LEARNERS[algo.name].options)}
    keys = {key: earlier[key] for key in NETWORK_KEYS if key in earlier} | {"action_scale": LOGITS_AS_VALUES}
    return {key: value for key, value in keys.items() if key in known} | {"name": algo.name}


def _resumed(config: DictConfig, given: Sequence[str]) -> DictConfig:
    folder = Path(config.resume).expanduser()
    require(folder.is_dir(), f"resume={folder} is not a run's folder")
    spent = read_checkpoint(folder).seconds
    saved = read_settings(folder)
    if saved.get("env", "") is None:
        require("env" in given, f"resume={folder}: that run was given its railway from Python; pass it as env again")
        del saved["env"]
    resumed = cast(DictConfig, OmegaConf.merge(OmegaConf.structured(TrainConfig(obs={}, algo={})), literal(saved)))
    for key in (*given, "out"):
        # Naming the same group again must not reset the options that the run had changed.
        if key not in ("obs", "algo") or config[key].name != resumed[key].name:
            OmegaConf.update(resumed, key, literal(OmegaConf.select(config, key)), merge=False, force_add=True)
    if "minutes" in given:
        require(config.minutes > 0, f"minutes must be more than 0, not {config.minutes}")
        resumed.minutes += spent / 60 / LEARNING_SHARE
        resumed.steps = config.steps
    return resumed
