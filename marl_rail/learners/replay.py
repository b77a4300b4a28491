"""Experience of independent learners: each decision is stored once, and points to the same train's next one."""

from typing import NamedTuple

import numpy as np
import torch

from marl_rail.envs.batch import Batch
from marl_rail.observations import Observation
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


class Step(NamedTuple):
    """One decision in each episode of a batch, with the batch's arrays from before it and after it."""

    observations: Array
    masks: Array
    turns: Array
    rewards: Array
    actions: Array
    outcomes: Array
    final_rewards: Array
    terminated: Array


def take_step(batch: Batch, actions: Array) -> Step:
    before = halved(batch.observations), batch.masks.copy(), batch.turns.copy(), batch.rewards.copy()
    batch.step(actions)
    return Step(*before, actions, batch.outcomes.copy(), batch.final_rewards.copy(), batch.terminated.copy())


def halved(values: Array) -> Array:
    """As 16-bit floats. torch converts many times faster than numpy."""
    return torch.from_numpy(values).half().numpy()


class Replay:
    """A ring. Decisions are numbered for ever, and number n lies in slot n % capacity."""

    def __init__(
        self, observation: Observation, episodes: int, capacity: int, wait_cost: float = 0.0, central: bool = False
    ) -> None:
        """With `central`, all decisions of an episode are one controller's, and so are all rewards."""
        self.capacity = capacity
        self.wait_cost = wait_cost
        self.central = central
        self.count = 0
        self.observations = np.zeros((capacity, *observation.space.shape), np.float16)
        self.masks = np.zeros((capacity, observation.railway.actions), np.int8)
        self.actions = np.zeros(capacity, np.int64)
        self.rewards = np.zeros(capacity, np.float32)
        self.following = np.full(capacity, OPEN)
        self.latest = np.full((episodes, len(observation.railway.trains)), OPEN)  # each train's last decision

    def add(self, step: Step) -> None:
        episodes = np.arange(len(step.actions))
        numbers = self.count + episodes
        slots = numbers % self.capacity
        self.count += len(episodes)
        self.observations[slots] = step.observations
        self.masks[slots] = step.masks
        self.actions[slots] = step.actions
        self.following[slots] = OPEN
        deciders = 0 if self.central else step.turns
        self._close(self.latest[episodes, deciders], step.rewards, slots)
        self.latest[episodes, deciders] = numbers

        ended = np.flatnonzero(step.outcomes)
        rewards = step.final_rewards[ended]
        terminated = step.terminated[ended]
        if self.central:
            rewards[:, 0], terminated[:, 0] = rewards.sum(axis=1), step.outcomes[ended] != TIMED_OUT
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
        last = first
        returns = np.zeros(len(first), np.float32)
        discounts = np.ones(len(first), np.float32)
        for _ in range(n_step):
            following = self.following[last]
            going = (following != OPEN) & (discounts > 0)
            returns += going * discounts * self.rewards[last]
            discounts *= np.where(going, gammas[self.actions[last]] * (following != ENDED), 1).astype(np.float32)
            last = np.where(going & (following >= 0), following, last)
        return Sample(
            self.observations[first], self.actions[first], returns, discounts, self.observations[last], self.masks[last]
        )
