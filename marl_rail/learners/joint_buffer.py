"""The replay buffer of joint steps, for learners with one value for the whole team."""

from typing import Any, NamedTuple

import numpy as np

from marl_rail.envs.joint_batch import JointBatch
from marl_rail.learners.buffers import ReplayBuffer
from marl_rail.observations.arrays import Seen, Space, map_parts
from marl_rail.sim.state import RUNNING
from marl_rail.sim.tables import Array


class JointSteps(NamedTuple):
    """What the trains knew before some joint steps."""

    observations: Seen  # a row for each active train, step after step
    masks: Array  # likewise
    active: Array  # [step, train]
    states: Array  # [step, feature]


class JointTransitions(NamedTuple):
    """A minibatch of n-step transitions of the team."""

    before: JointSteps
    actions: Array  # of each active train
    returns: Array  # the team's discounted rewards of up to n steps
    discounts: Array  # of the bootstrapped value; 0 after a terminal step
    after: JointSteps


class JointReplayBuffer:
    """A ring of the latest steps of a joint batch. The same episode's next step lies `envs` slots further on."""

    def __init__(self, batch: JointBatch, space: Space, capacity: int, float_type: Any) -> None:
        self.envs, self.trains, actions = batch.masks.shape
        self.capacity = max(2, capacity // self.envs) * self.envs
        self.count = 0  # of all steps so far
        self.rows = ReplayBuffer(space, self.capacity * self.trains, actions, float_type=float_type)  # train by train
        self.active = np.zeros((self.capacity, self.trains), bool)
        self.states = np.zeros((self.capacity, batch.states().shape[1]), np.float32)
        self.actions = np.zeros((self.capacity, self.trains), np.int64)
        self.explored = np.zeros(self.capacity, bool)  # some train did not take its greedy action
        self.rewards = np.zeros(self.capacity, np.float32)  # the sum over the trains
        self.ended = np.zeros(self.capacity, bool)
        self.terminated = np.zeros(self.capacity, bool)

    def add_step(self, batch: JointBatch, actions: Array, explored: Array) -> None:
        """Step the batch with these actions, and store that step of each episode."""
        slots = (self.count + np.arange(self.envs)) % self.capacity
        self.rows.add(map_parts(_train_by_train, batch.observations), _train_by_train(batch.masks))
        self.active[slots] = batch.active
        self.states[slots] = batch.states()
        self.actions[slots] = actions
        self.explored[slots] = explored
        batch.step(actions)
        self.rewards[slots] = batch.rewards.sum(axis=1)
        self.ended[slots] = batch.outcomes != RUNNING
        self.terminated[slots] = batch.terminated
        self.count += self.envs

    def sample(self, random: np.random.Generator, size: int, n_step: int, gamma: float) -> JointTransitions:
        """Sample `size` steps, and return those whose sequel is known. A return is cut before an exploratory step."""
        first = random.integers(max(0, self.count - self.capacity), self.count, size)
        first = first[self._has_sequel(first)]
        last = first
        returns = np.zeros(len(first), np.float32)
        discounts = np.ones(len(first), np.float32)
        for steps in range(n_step):
            slots = last % self.capacity
            continues = self._has_sequel(last) & (discounts > 0)
            if steps:
                continues &= ~self.explored[slots]
            returns += np.where(continues, discounts * self.rewards[slots], 0)
            discounts[continues] *= gamma * ~self.terminated[slots[continues]]
            last = np.where(continues & ~self.terminated[slots], last + self.envs, last)
        slots = first % self.capacity
        actions = self.actions[slots][self.active[slots]]
        return JointTransitions(self._steps(slots), actions, returns, discounts, self._steps(last % self.capacity))

    def _has_sequel(self, numbers: Array) -> Array:
        """Tell whether each step is terminal, or has its next one stored. A truncated one has neither."""
        slots = numbers % self.capacity
        has_sequel: Array = self.terminated[slots] | (~self.ended[slots] & (numbers + self.envs < self.count))
        return has_sequel

    def _steps(self, slots: Array) -> JointSteps:
        steps, trains = self.active[slots].nonzero()
        rows = slots[steps] * self.trains + trains
        return JointSteps(self.rows.observations[rows], self.rows.masks[rows], self.active[slots], self.states[slots])


def _train_by_train(values: Array) -> Array:
    """Merge the first two axes, those of the episodes and the trains."""
    return values.reshape(-1, *values.shape[2:])
