"""Experience of independent learners: each decision is stored once, and points to the same train's next one."""

from typing import NamedTuple

import numpy as np

from marl_rail.envs.batch import Batch
from marl_rail.sim.state import TIMED_OUT, WAIT
from marl_rail.sim.tables import Array

OPEN, ENDED = -1, -2  # in place of a next decision: not known (yet), or there is none


class Sample(NamedTuple):
    observations: Array
    actions: Array
    returns: Array  # the discounted rewards of up to n decisions
    discounts: Array  # what the value after them counts for; 0 where the train's episode ended
    next_observations: Array
    next_masks: Array


class Replay:
    """A ring. Decisions are numbered for ever, and number n lies in slot n % capacity."""

    def __init__(self, batch: Batch, capacity: int, wait_cost: float = 0.0, central: bool = False) -> None:
        """With `central`, all decisions of an episode are one controller's, and so are all rewards."""
        self.central = central
        self.batch, self.capacity, self.wait_cost, self.count = batch, capacity, wait_cost, 0
        self.observations = np.zeros((capacity, *batch.observations.shape[1:]), np.float16)
        self.masks = np.zeros((capacity, batch.masks.shape[1]), np.int8)
        self.actions = np.zeros(capacity, np.int64)
        self.rewards = np.zeros(capacity, np.float32)
        self.following = np.full(capacity, OPEN)
        self.latest = np.full(batch.terminated.shape, OPEN)  # each train's last decision

    def step(self, actions: Array) -> None:
        """Step the batch, and remember what happened."""
        batch, episodes = self.batch, np.arange(len(actions))
        numbers = self.count + episodes
        slots = numbers % self.capacity
        self.count += len(actions)
        self.observations[slots], self.masks[slots] = batch.observations, batch.masks
        self.actions[slots], self.following[slots] = actions, OPEN
        deciders = 0 if self.central else batch.turns
        self._close(self.latest[episodes, deciders], batch.rewards, slots)
        self.latest[episodes, deciders] = numbers

        batch.step(actions)
        ended = np.flatnonzero(batch.outcomes)
        rewards, terminated = batch.final_rewards[ended], batch.terminated[ended]
        if self.central:
            rewards[:, 0], terminated[:, 0] = rewards.sum(axis=1), batch.outcomes[ended] != TIMED_OUT
        # A train that was cut short leaves its last decision open, so nothing is learned from a time-out.
        self._close(self.latest[ended], rewards, np.where(terminated, ENDED, OPEN))
        self.latest[ended] = OPEN

    def _close(self, numbers: Array, rewards: Array, following: Array) -> None:
        stored = numbers >= max(0, self.count - self.capacity)
        slots = numbers[stored] % self.capacity
        self.rewards[slots] = rewards[stored] - self.wait_cost * (self.actions[slots] == WAIT)
        self.following[slots] = following[stored]

    def sample(self, random: np.random.Generator, size: int, n_step: int, gammas: Array) -> Sample:
        """Up to `size` transitions: those that are still open are left out. `gammas` has each action's discount."""
        first = random.integers(min(self.count, self.capacity), size=size)
        first = first[self.following[first] != OPEN]
        last, returns, discounts = first, np.zeros(len(first), np.float32), np.ones(len(first), np.float32)
        for _ in range(n_step):
            following = self.following[last]
            going = (following != OPEN) & (discounts > 0)
            returns += going * discounts * self.rewards[last]
            discounts *= np.where(going, gammas[self.actions[last]] * (following != ENDED), 1).astype(np.float32)
            last = np.where(going & (following >= 0), following, last)
        return Sample(
            self.observations[first], self.actions[first], returns, discounts, self.observations[last], self.masks[last]
        )
