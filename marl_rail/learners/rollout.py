"""The decisions of one step of PPO, and the advantages that follow from them."""

import numpy as np

from marl_rail._compile.jit import kernel
from marl_rail.errors import require
from marl_rail.learners.base import Task
from marl_rail.learners.replay import OPEN
from marl_rail.observations.arrays import number_count, zero_rows
from marl_rail.sim.tables import Array

ROLLOUT_BYTES = 1_000_000_000


class Rollout:
    """A rollout holds decisions in the order in which they were made. Each points to the same train's next one."""

    def __init__(self, task: Task, episodes: int, decisions: int, state_size: int) -> None:
        trains = len(task.railway.trains)
        rows = episodes * (decisions + trains)
        needed = 4 * rows * (number_count(task.shape) + state_size)
        require(needed <= ROLLOUT_BYTES, f"a rollout would take {needed / 1e9:.1f} GB; lower algo.envs or algo.rollout")
        self.observations = zero_rows(task.observation.space, rows)
        self.states = np.zeros((rows, state_size), np.float32)
        self.masks = np.zeros((rows, task.actions), bool)
        self.actions = np.zeros(rows, np.int64)
        self.following = np.zeros(rows, np.int64)
        self.log_chances = np.zeros(rows, np.float32)
        self.rewards = np.zeros(rows, np.float32)
        self.latest = np.full((episodes, trains), OPEN)  # each train's last decision
        self.count = 0

    def close(self, rows: Array, rewards: Array, following: Array) -> None:
        """Say what came of the decisions in `rows`. OPEN stands for a train that has made none."""
        made = rows != OPEN
        self.rewards[rows[made]] = rewards[made]
        self.following[rows[made]] = following[made]

    def keep_open(self) -> None:
        """Begin the next rollout with the decisions whose outcome is still to come."""
        rows = self.latest[self.latest != OPEN]
        for column in (self.observations, self.states, self.masks, self.actions, self.log_chances, self.following):
            column[: len(rows)] = column[rows]
        self.latest[self.latest != OPEN] = np.arange(len(rows))
        self.count = len(rows)


@kernel
def estimate_advantages(
    rewards: Array, values: Array, following: Array, gammas: Array, decay: float, advantages: Array
) -> None:
    """Estimate advantages (GAE) along each train's own decisions. An open decision lends only its value."""
    for row in range(len(values) - 1, -1, -1):
        after = following[row]
        ahead = values[after] + decay * advantages[after] if after >= 0 else 0.0
        advantages[row] = 0.0 if after == OPEN else rewards[row] + gammas[row] * ahead - values[row]


def sequences_of(successors: Array, length: int) -> Array:
    """Cut chains into rows of at most this length, padded with -1. `successors[k]` follows k, unless it is -1."""
    starts = np.setdiff1d(np.arange(len(successors)), successors)
    blocks = []
    while len(starts):
        columns = [starts]
        for _ in range(length):
            columns.append(np.where(columns[-1] >= 0, successors[columns[-1]], -1))
        blocks.append(np.stack(columns[:-1], axis=1))
        starts = columns[-1][columns[-1] >= 0]
    return np.concatenate(blocks)
