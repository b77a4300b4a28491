"""The replay buffer and the rollout buffer, which all learners share.

Trains decide at different times, so a transition runs from one of a train's decisions to that same train's next one.
Each decision is stored once, with the slot of the next.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from marl_rail.envs.batch import Batch
from marl_rail.observations import Observation
from marl_rail.observations.arrays import Seen, Space, best_of, highest, map_parts, store, zero_rows
from marl_rail.sim.state import TIMED_OUT, WAIT
from marl_rail.sim.tables import Array

# In place of the slot of a train's next decision:
PENDING = -1  # it has not been made yet, or the episode was truncated before it
TERMINAL = -2  # there is none
PRIORITY_EPSILON = 1e-3  # so that every transition may be sampled


class BatchStep(NamedTuple):
    """One decision in each episode of a batch, with the batch's arrays from before it and after it."""

    observations: Seen
    masks: Array
    turns: Array
    rewards: Array  # of the deciding train, since its previous decision
    actions: Array
    q_values: Array  # of each action, as the acting network gave them
    outcomes: Array
    final_rewards: Array
    terminated: Array


def take_step(batch: Batch, actions: Array, q_values: Array | None = None, float16: bool = False) -> BatchStep:
    """Step the batch, and return copies of all that a buffer needs."""
    observations = map_parts(_as_float16 if float16 else np.copy, batch.observations)
    before = observations, batch.masks.copy(), batch.turns.copy(), batch.rewards.copy()
    batch.step(actions)
    after = batch.outcomes.copy(), batch.final_rewards.copy(), batch.terminated.copy()
    return BatchStep(*before, actions, np.zeros(batch.masks.shape) if q_values is None else q_values, *after)


def _as_float16(values: Array) -> Array:
    """Return a copy with floats of 16 bits. torch converts many times faster than numpy."""
    return values.copy() if values.dtype.kind in "iu" else torch.from_numpy(values).half().numpy()


class ReplayBuffer:
    """A ring of the latest observations, each with its action mask and any targets for supervised learning."""

    def __init__(self, space: Space, capacity: int, actions: int, targets: int = 0, float_type: Any = None) -> None:
        self.space = space
        self.capacity = capacity
        self.count = 0  # of all rows so far; row number n lies in slot n % capacity
        self.observations = zero_rows(space, capacity, float_type)
        self.masks = np.zeros((capacity, actions), np.int8)
        self.targets = np.zeros((capacity, targets), np.float32)

    def add(self, observations: Seen, masks: Array, targets: Array | float = 0.0) -> Array:
        """Store these rows in place of the oldest, and return their slots."""
        slots = (self.count + np.arange(len(masks))) % self.capacity
        self.observations = store(self.observations, slots, observations, self.space)
        self.masks[slots] = masks
        self.targets[slots] = targets
        self.count += len(slots)
        return slots

    def filled_slots(self) -> Array:
        """Return the slots that are in use, the oldest first."""
        return np.arange(max(0, self.count - self.capacity), self.count) % self.capacity

    def sample_slots(self, random: np.random.Generator, size: int) -> Array:
        """Sample slots uniformly, with replacement."""
        return random.integers(min(self.count, self.capacity), size=size)


class TransitionBuffer(ReplayBuffer):
    """A buffer that links each decision to its reward and to the same train's next decision.

    With `central`, one controller makes all decisions of an episode, and gets all its rewards.
    """

    def __init__(
        self,
        observation: Observation,
        episodes: int,
        capacity: int,
        central: bool = False,
        float_type: Any = None,
        actions: int | None = None,  # by default the railway's own
    ) -> None:
        super().__init__(observation.space, capacity, actions or observation.railway.actions, float_type=float_type)
        self.central = central
        self.actions = np.zeros(capacity, np.int64)
        self.rewards = np.zeros(capacity, np.float32)
        self.next_slots = np.full(capacity, PENDING)
        self.latest = np.full((episodes, len(observation.railway.trains)), PENDING)  # each train's last row number

    def add_step(self, step: BatchStep) -> Array:
        """Store the decisions of a step, complete the transitions that lead to them, and return their slots."""
        episodes = np.arange(len(step.actions))
        numbers = self.count + episodes
        slots = self._store(step)
        deciders = 0 if self.central else step.turns
        self._complete(self.latest[episodes, deciders], step.rewards, slots)
        self.latest[episodes, deciders] = numbers

        ended = np.flatnonzero(step.outcomes)
        rewards = step.final_rewards[ended]
        terminated = step.terminated[ended]
        if self.central:
            rewards[:, 0] = rewards.sum(axis=1)
            terminated[:, 0] = step.outcomes[ended] != TIMED_OUT
        self.end_trajectories(ended, rewards, terminated)
        return slots

    def end_trajectories(self, trains: Array, rewards: Array, terminated: Array) -> None:
        """Complete the last transition of each train in `latest[trains]`.

        A truncated one stays pending, so that a time-out is never taken for a terminal state.
        """
        self._complete(self.latest[trains], rewards, np.where(terminated, TERMINAL, PENDING))
        self.latest[trains] = PENDING

    def _store(self, step: BatchStep) -> Array:
        slots = self.add(step.observations, step.masks)
        self.actions[slots] = step.actions
        self.next_slots[slots] = PENDING
        return slots

    def _complete(self, numbers: Array, rewards: Array, next_slots: Array) -> Array:
        """Give these rows their rewards and next decisions, and return the slots of those that are still stored."""
        stored = numbers >= max(0, self.count - self.capacity)
        slots: Array = numbers[stored] % self.capacity
        self.rewards[slots] = rewards[stored]
        self.next_slots[slots] = next_slots[stored]
        return slots


class Transitions(NamedTuple):
    """A minibatch of n-step transitions."""

    observations: Seen
    actions: Array
    returns: Array  # the discounted rewards of up to n decisions
    discounts: Array  # of the bootstrapped value; 0 after a terminal transition
    next_observations: Seen
    next_masks: Array
    slots: Array = np.zeros(0, np.int64)  # where the buffer keeps them


class NStepBuffer(TransitionBuffer):
    """DQN's replay buffer. With `greedy_returns`, a return is cut before an exploratory action, as in Watkins's Q."""

    def __init__(self, *arguments: Any, wait_cost: float = 0.0, greedy_returns: bool = False) -> None:
        super().__init__(*arguments)
        self.wait_cost = wait_cost
        self.greedy_returns = greedy_returns
        self.explored = np.zeros(self.capacity, bool)

    def _store(self, step: BatchStep) -> Array:
        slots = super()._store(step)
        if self.greedy_returns:
            self.explored[slots] = step.actions != best_of(step.q_values, step.masks)
        return slots

    def _complete(self, numbers: Array, rewards: Array, next_slots: Array) -> Array:
        slots = super()._complete(numbers, rewards, next_slots)
        self.rewards[slots] -= np.where(self.actions[slots] == WAIT, self.wait_cost, 0)
        return slots

    def sample(self, random: np.random.Generator, size: int, n_step: int, gammas: Array) -> Transitions:
        """Sample `size` transitions, and return those that are complete. `gammas` has each action's discount."""
        first = self.sample_slots(random, size)
        first = first[self.next_slots[first] != PENDING]
        last = first
        returns = np.zeros(len(first), np.float32)
        discounts = np.ones(len(first), np.float32)
        for steps in range(n_step):
            next_slots = self.next_slots[last]
            continues = (next_slots != PENDING) & (discounts > 0)
            if steps:
                continues &= ~self.explored[last]
            returns += np.where(continues, discounts * self.rewards[last], 0)
            gamma = np.where(next_slots == TERMINAL, 0, gammas[self.actions[last]])
            discounts *= np.where(continues, gamma, 1).astype(np.float32)
            last = np.where(continues & (next_slots >= 0), next_slots, last)
        rows = self.observations
        return Transitions(rows[first], self.actions[first], returns, discounts, rows[last], self.masks[last], first)


class PrioritisedBuffer(NStepBuffer):
    """Prioritised experience replay (Schaul et al., 2016): the larger its TD error, the likelier a transition.

    The first priority comes from the acting network's Q-values, as in Ape-X (Horgan et al., 2018), so most routine
    decisions are never sampled. There is no importance-sampling correction: the bias is towards the rare deadlock.
    """

    def __init__(self, *arguments: Any, alpha: float, gammas: Array, scale: float, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.alpha = alpha
        self.gammas = gammas
        self.reward_scale = scale
        self.priorities = np.zeros(self.capacity)
        self.taken_q = np.zeros(self.capacity, np.float32)
        self.max_q = np.zeros(self.capacity, np.float32)

    def _store(self, step: BatchStep) -> Array:
        slots = super()._store(step)
        self.priorities[slots] = 0
        self.taken_q[slots] = step.q_values[np.arange(len(slots)), step.actions]
        self.max_q[slots] = highest(step.q_values, step.masks)
        return slots

    def _complete(self, numbers: Array, rewards: Array, next_slots: Array) -> Array:
        slots = super()._complete(numbers, rewards, next_slots)
        known = slots[self.next_slots[slots] != PENDING]
        after = self.next_slots[known]
        bootstrap = np.where(after == TERMINAL, 0, self.gammas[self.actions[known]] * self.max_q[np.maximum(after, 0)])
        self.update_priorities(known, self.reward_scale * self.rewards[known] + bootstrap - self.taken_q[known])
        return slots

    def sample_slots(self, random: np.random.Generator, size: int) -> Array:
        sums = self.priorities[: self.count].cumsum()
        slots: Array = sums.searchsorted(sums[-1] * random.random(size))
        return slots

    def update_priorities(self, slots: Array, td_errors: Array) -> None:
        self.priorities[slots] = (np.abs(td_errors) + PRIORITY_EPSILON) ** self.alpha


class RolloutBuffer(TransitionBuffer):
    """PPO's rollout buffer. It never wraps around, so a train's next decision lies in a later slot."""

    def __init__(
        self, observation: Observation, episodes: int, capacity: int, state_size: int, actions: int | None = None
    ) -> None:
        super().__init__(observation, episodes, capacity, actions=actions)
        self.log_probs = np.zeros(capacity, np.float32)
        self.states = np.zeros((capacity, state_size), np.float32)  # what the critic sees beside the observation

    def reset(self) -> None:
        """Empty the buffer, but for each train's last decision, which the next rollout will complete."""
        under_way = self.latest != PENDING
        slots = self.latest[under_way]
        for column in (self.observations, self.states, self.masks, self.actions, self.log_probs, self.next_slots):
            column[: len(slots)] = column[slots]
        self.latest[under_way] = np.arange(len(slots))
        self.count = len(slots)

    def sequences(self, slots: Array, length: int) -> Array:
        """Cut each train's trajectory through `slots` into rows of positions in `slots`, padded with -1."""
        positions = np.full(self.count, -1)
        positions[slots] = np.arange(len(slots))
        next_slots = self.next_slots[slots]
        successors = np.where(next_slots >= 0, positions[np.maximum(next_slots, 0)], -1)
        starts = np.setdiff1d(np.arange(len(slots)), successors)
        blocks = []
        while len(starts):
            columns = [starts]
            for _ in range(length):
                columns.append(np.where(columns[-1] >= 0, successors[columns[-1]], -1))
            blocks.append(np.stack(columns[:-1], axis=1))
            starts = columns[-1][columns[-1] >= 0]
        return np.concatenate(blocks)
