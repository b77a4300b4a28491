"""The weights from which a run starts, with `resume` or `init`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail.errors import require
from marl_rail.formats.checkpoint import Checkpoint, Tensors, read_checkpoint
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.learners.base import Learner
from marl_rail.learners.registry import algorithm_for, checkpoint_path
from marl_rail.observations.arrays import shape_of, space_with

MAX_NEW_TENSORS = 2  # the weights and the bias of a layer for one more output


def earlier_run(config: TrainConfig) -> Path | None:
    """Return the folder of the run that is resumed, if any."""
    return Path(config.resume).expanduser() if config.resume else None


def earlier_checkpoint(config: TrainConfig, fresh: Checkpoint) -> Checkpoint | None:
    """Return the checkpoint that `resume` or `init` names, or raise InputError if this run cannot go on from it."""
    key, source = ("resume", config.resume) if config.resume else ("init", config.init)
    if not source:
        return None
    saved = read_checkpoint(earlier_run(config) or checkpoint_path(source))

    def require_same(what: str, was: Any, now: Any) -> None:
        require(was == now, f"{key}={source}: {what} was {was}, and cannot change to {now}")

    if config.resume or not (saved.algo.get("network") and fresh.algo.get("network")):
        require_same("algo", saved.algo["name"], fresh.algo["name"])
    if saved.algo["name"] != fresh.algo["name"]:
        require_same("algo.network", saved.algo["network"], fresh.algo["network"])
    require_same("obs", saved.obs["name"], fresh.obs["name"])
    require_same("actions", saved.action_space, fresh.action_space)
    if (saved.shape, saved.actions) != (fresh.shape, fresh.actions):
        policy = algorithm_for(saved.algo, saved.obs["name"]).policy(saved)
        if not policy.fits(shape_of(space_with(fresh.shape, [])), fresh.actions):
            require_same("the observation's shape", saved.shape, fresh.shape)
            require_same("the number of actions", saved.actions, fresh.actions)
    return saved


def go_on_from(saved: Checkpoint, fresh: Checkpoint, learner: Learner, config: TrainConfig) -> Checkpoint:
    """Give the learner what `resume` or `init` takes over, and return the checkpoint with which the run begins."""
    if config.resume:
        first = replace(fresh, weights=saved.weights, training=saved.training)
        first = replace(first, steps=saved.steps, seconds=saved.seconds, decisions=saved.decisions)
    elif saved.algo["name"] == fresh.algo["name"]:
        first = replace(fresh, weights=saved.weights)
    else:
        first = replace(fresh, weights=_taken_over(saved.weights, learner.weights(), str(config.init)))
    if first.weights:
        learner.restore(first.weights, first.training)
    return first


def _taken_over(earlier: Tensors, own: Tensors, source: str) -> Tensors:
    """Return another learner's weights in the form of `own`.

    Networks end with an output for each action. One for the state's value may come before those, and starts at 0.
    """
    misfit = f"init={source}: its weights do not fit the network that the algo.* keys describe"
    require(len(own.keys() ^ earlier.keys()) <= MAX_NEW_TENSORS, misfit)
    weights = {}
    for name, tensor in own.items():
        given = earlier.get(name, np.zeros_like(tensor))
        if given.shape != tensor.shape:
            require(given.shape[1:] == tensor.shape[1:] and abs(len(given) - len(tensor)) == 1, misfit)
            given = np.concatenate([np.zeros_like(given[:1]), given])[-len(tensor) :]
        weights[name] = given
    return weights
