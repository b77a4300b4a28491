"""The keys that `resume` and `init` take over from an earlier run."""

from collections.abc import Collection, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from marl_rail.errors import require
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.jobs.config.stored import read_settings
from marl_rail.learners.registry import LEARNERS
from marl_rail.sim.action_spaces import MOVES

NETWORK_KEYS = "network", "hidden", "channels", "width", "depth"
# `lines` and `others` would send the training away from `env`. A device may not exist here.
NOT_INHERITED = "lines", "others", "device"
AFTER_A_GATE = {"algo": "ppo", "obs": "gate"}  # `algo=gate` would leave the layers as they are
LOGITS_AS_VALUES = 0.02  # brings the logits of another learner's network to the size of a DQN's advantages


def resumed_keys(folder: Path, given: Collection[str]) -> dict[str, Any]:
    """Return all the keys of the run that `resume` names."""
    saved = read_settings(folder)
    if saved.get("env", "") is None:
        require("env" in given, f"resume={folder}: that run was given its railway from Python; pass it as env again")
        del saved["env"]
    return {"preset": "none"} | saved  # older runs name no preset, and have all their values too


def inherited_names(earlier: Checkpoint) -> dict[str, str]:
    """Return the learner and the observation with which `init` goes on, unless the user names others."""
    names = {"algo": earlier.algo["name"], "obs": earlier.obs["name"]}
    return AFTER_A_GATE if names == {"algo": "gate", "obs": "gate"} else names


def inherited_options(earlier: Checkpoint, groups: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Return the dotted options that `init` passes on to the learner and the observation of `groups`."""
    options = {"algo": _learner_options(earlier.algo, groups["algo"]["name"]), "obs": earlier.obs}
    actions = {} if earlier.action_space == MOVES else {"actions": earlier.action_space}
    return actions | {
        f"{group}.{key}": value
        for group, own in options.items()
        for key, value in own.items()
        if own["name"] == groups[group]["name"] and key not in NOT_INHERITED
    }


def is_fixed_by_init(key: str, earlier: Checkpoint, algo: str) -> bool:
    """Tell whether `init` keeps a preset from setting a key. Another learner fixes only the keys of its network."""
    group, _, name = key.partition(".")
    return group == "obs" or (group == "algo" and (name in NETWORK_KEYS or earlier.algo["name"] == algo))


def _learner_options(earlier: dict[str, Any], algo: str) -> dict[str, Any]:
    """Return the options that a learner takes over: all if it is the same one, and otherwise those of the network."""
    if earlier["name"] == algo or not earlier.get("network") or algo not in LEARNERS.names():
        return earlier
    known = {each.name for each in fields(LEARNERS[algo].options)}
    keys = {key: earlier[key] for key in NETWORK_KEYS if key in earlier} | {"action_scale": LOGITS_AS_VALUES}
    return {key: value for key, value in keys.items() if key in known} | {"name": algo}
