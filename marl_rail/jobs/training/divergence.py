"""Training stops as soon as its weights are no longer finite, and says why."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from marl_rail.errors import InputError
from marl_rail.formats.checkpoint import Checkpoint, Tensors
from marl_rail.learners.base import Task
from marl_rail.observations.arrays import each_row, parts_of
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

PROBES = 2000  # decisions in which a faulty observation is looked for


def require_finite(weights: Tensors, task: Task, checkpoint: Checkpoint, folder: Path) -> None:
    """Raise InputError if any weight is infinite or NaN."""
    if _are_finite(weights):
        return
    if _observation_is_finite(task):
        network = checkpoint.algo.get("network")
        culprit = f"algo.network={network}" if network else "the network"
        cause = f"{culprit} or the reward gives inf or NaN, or the loss has exploded; try a lower algo.learning_rate"
    else:
        cause = f"obs={checkpoint.obs['name']} gives inf or NaN"
    raise InputError(f"the weights are no longer finite: {cause}. The last finite checkpoint stays in {folder}")


def _are_finite(arrays: Mapping[str, Array]) -> bool:
    return all(np.isfinite(array).all() for array in arrays.values())


def _observation_is_finite(task: Task) -> bool:
    """Play at random, and tell whether all that the trains see is finite."""
    simulation = Simulation(task.railway, safety=task.safety, split="train", actions=task.action_space)
    random = np.random.default_rng(0)
    for probe in range(PROBES):
        if simulation.done:
            simulation.reset(probe)
            continue
        observation = task.observation.on(simulation.railway)
        (observed,) = each_row(observation.seen_by(simulation.memory, np.array([simulation.turn])))
        if not _are_finite(parts_of(observed)):
            return False
        simulation.act(random.choice(np.flatnonzero(simulation.masks()[simulation.turn])))
    return True
