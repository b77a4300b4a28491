"""Experience of independent learners: each decision is stored once, and points to the same train's next one."""

from typing import Any, NamedTuple

import numpy as np
import torch

from marl_rail.envs.batch import Batch
from marl_rail.observations import Observation
from marl_rail.observations.arrays import Seen, best_of, highest, map_parts, store, zero_rows
from marl_rail.sim.state import TIMED_OUT, WAIT
from marl_rail.sim.tables import Array

OPEN = -1  # in place of a next decision: it is not known (yet)
ENDED = -2  # there is none
LEAST_SURPRISE = 1e-3  # so that every decision may be drawn


class Sample(NamedTuple):
    observations: Seen
    actions: Array
    returns: Array  # the discounted rewards of up to n decisions
    discounts: Array  # what the value after them counts for; 0 where the train's episode ended
    next_observations: Seen
    next_masks: Array
    slots: Array = np.zeros(0, np.int64)  # where the replay keeps them


class Step(NamedTuple):
    """A step is one decision in each episode of a batch, with the batch's arrays from before it and after it."""

    observations: Seen
    masks: Array
    turns: Array
    rewards: Array
    actions: Array
    values: Array  # of each action, as the network saw them then
    outcomes: Array
    final_rewards: Array
    terminated: Array


def take_step(batch: Batch, actions: Array, values: Array | None = None) -> Step:
    """Carry out the actions, and return all that a replay needs of them."""
    before = map_parts(_compact, batch.observations), batch.masks.copy(), batch.turns.copy(), batch.rewards.copy()
    batch.step(actions)
    after = batch.outcomes.copy(), batch.final_rewards.copy(), batch.terminated.copy()
    return Step(*before, actions, np.zeros(batch.masks.shape, np.float32) if values is None else values, *after)


def _compact(values: Array) -> Array:
    """Return a copy with floats of 16 bits. torch converts many times faster than numpy."""
    return values.copy() if values.dtype.kind in "iu" else torch.from_numpy(values).half().numpy()


class Replay:
    """A replay is a ring. Decisions are numbered for ever, and number n lies in slot n % capacity.

    With `central`, all decisions of an episode are one controller's, and so are all rewards. With `greedy_returns`, a
    return ends before a decision that explored.
    """

    def __init__(
        self,
        observation: Observation,
        episodes: int,
        capacity: int,
        wait_cost: float = 0.0,
        central: bool = False,
        greedy_returns: bool = False,
    ) -> None:
        self.capacity = capacity
        self.wait_cost = wait_cost
        self.central = central
        self.greedy_returns = greedy_returns
        self.count = 0
        self.space = observation.space
        self.observations = zero_rows(self.space, capacity, np.float16)
        self.masks = np.zeros((capacity, observation.railway.actions), np.int8)
        self.actions = np.zeros(capacity, np.int64)
        self.explored = np.zeros(capacity, bool)
        self.rewards = np.zeros(capacity, np.float32)
        self.following = np.full(capacity, OPEN)
        self.latest = np.full((episodes, len(observation.railway.trains)), OPEN)  # each train's last decision

    def add(self, step: Step) -> None:
        """Store the decisions of a step, and close those whose outcome it tells."""
        episodes = np.arange(len(step.actions))
        numbers = self.count + episodes
        slots = numbers % self.capacity
        self.count += len(episodes)
        self._open(slots, step)
        deciders = 0 if self.central else step.turns
        self._close(self.latest[episodes, deciders], step.rewards, slots)
        self.latest[episodes, deciders] = numbers

        ended = np.flatnonzero(step.outcomes)
        rewards = step.final_rewards[ended]
        terminated = step.terminated[ended]
        if self.central:
            rewards[:, 0] = rewards.sum(axis=1)
            terminated[:, 0] = step.outcomes[ended] != TIMED_OUT
        # A train that was cut short leaves its last decision open, so nothing is learned from a time-out.
        self._close(self.latest[ended], rewards, np.where(terminated, ENDED, OPEN))
        self.latest[ended] = OPEN

    def _open(self, slots: Array, step: Step) -> None:
        self.observations = store(self.observations, slots, step.observations, self.space)
        self.masks[slots] = step.masks
        self.actions[slots] = step.actions
        self.following[slots] = OPEN
        if self.greedy_returns:
            self.explored[slots] = step.actions != best_of(step.values, step.masks)

    def _close(self, numbers: Array, rewards: Array, following: Array) -> Array:
        """Note what came of these decisions, and return the slots of those that are still stored."""
        stored = numbers >= max(0, self.count - self.capacity)
        slots: Array = numbers[stored] % self.capacity
        self.rewards[slots] = rewards[stored] - np.where(self.actions[slots] == WAIT, self.wait_cost, 0)
        self.following[slots] = following[stored]
        return slots

    def _draw(self, random: np.random.Generator, size: int) -> Array:
        return random.integers(min(self.count, self.capacity), size=size)

    def sample(self, random: np.random.Generator, size: int, n_step: int, gammas: Array) -> Sample:
        """Draw `size` transitions, and return those that are not open. `gammas` has each action's discount."""
        first = self._draw(random, size)
        first = first[self.following[first] != OPEN]
        last = first
        returns = np.zeros(len(first), np.float32)
        discounts = np.ones(len(first), np.float32)
        for steps in range(n_step):
            following = self.following[last]
            going = (following != OPEN) & (discounts > 0)
            if steps:
                going &= ~self.explored[last]
            returns += np.where(going, discounts * self.rewards[last], 0)
            further = np.where(following == ENDED, 0, gammas[self.actions[last]])
            discounts *= np.where(going, further, 1).astype(np.float32)
            last = np.where(going & (following >= 0), following, last)
        seen = self.observations
        return Sample(seen[first], self.actions[first], returns, discounts, seen[last], self.masks[last], first)

    def note_errors(self, slots: Array, errors: Array) -> None:
        """Take note of how wrong the network was about a sample. A plain replay does not care."""


class PrioritisedReplay(Replay):
    """A decision is drawn the more often, the more its outcome has surprised the network (Schaul et al., 2016).

    The first surprise is judged from the values at the time (Horgan et al., 2018), so most routine decisions are never
    drawn. No weight makes up for the bias, which is towards the rare deadlock.
    """

    def __init__(self, *arguments: Any, exponent: float, gammas: Array, scale: float) -> None:
        super().__init__(*arguments)
        self.exponent = exponent
        self.gammas = gammas
        self.scale = scale  # of the rewards
        self.priorities = np.zeros(self.capacity)
        self.taken_values = np.zeros(self.capacity, np.float32)
        self.best_values = np.zeros(self.capacity, np.float32)

    def _open(self, slots: Array, step: Step) -> None:
        super()._open(slots, step)
        self.priorities[slots] = 0
        self.taken_values[slots] = step.values[np.arange(len(slots)), step.actions]
        self.best_values[slots] = highest(step.values, step.masks)

    def _close(self, numbers: Array, rewards: Array, following: Array) -> Array:
        slots = super()._close(numbers, rewards, following)
        known = slots[self.following[slots] != OPEN]
        after = self.following[known]
        ahead = np.where(after == ENDED, 0, self.gammas[self.actions[known]] * self.best_values[np.maximum(after, 0)])
        self.note_errors(known, self.scale * self.rewards[known] + ahead - self.taken_values[known])
        return slots

    def _draw(self, random: np.random.Generator, size: int) -> Array:
        sums = self.priorities[: self.count].cumsum()
        drawn: Array = sums.searchsorted(sums[-1] * random.random(size))
        return drawn

    def note_errors(self, slots: Array, errors: Array) -> None:
        self.priorities[slots] = (np.abs(errors) + LEAST_SURPRISE) ** self.exponent
