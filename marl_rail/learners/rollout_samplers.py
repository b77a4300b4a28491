"""Where `algo=rollout` gets its samples: the costs of a decision's actions come from rollouts, or from a teacher."""

import math
from collections.abc import Iterator

import numpy as np
from torch import nn

from marl_rail.learners.base import Task
from marl_rail.learners.buffers import ReplayBuffer
from marl_rail.learners.demonstrations import Demonstration, demonstrate_episode
from marl_rail.learners.rollout_costs import describe_turns, rollout_costs
from marl_rail.learners.rollout_options import RolloutOptions
from marl_rail.models.tensors import predict
from marl_rail.observations.arrays import Seen, best_of
from marl_rail.railway.model import NONE
from marl_rail.sim.state import RUNNING
from marl_rail.sim.tables import Array

MAX_BUFFER_BYTES = 1_000_000_000  # for each environment
EPISODES_PER_LAYOUT = 2  # with more, the network learns the layouts by heart
AVERAGING_RATE = 0.03  # at which an episode's typical run and typical difference in cost follow its decisions


class Sampler:
    """Lets the network play a batch of episodes, and keeps the costs of actions in a replay buffer."""

    float_type: type[np.floating] = np.float32  # of the observations in the buffer

    def __init__(self, options: RolloutOptions, task: Task, network: nn.Module) -> None:
        self.options = options
        self.random = task.random
        self.network = network
        self.device = next(network.parameters()).device
        sample_bytes = np.dtype(self.float_type).itemsize * task.max_observation_size
        capacity = max(options.envs, min(options.replay, MAX_BUFFER_BYTES // sample_bytes))
        self.buffer = ReplayBuffer(task.observation.space, capacity, task.actions, task.actions, self.float_type)
        self.batch = task.batch(options.envs, layouts=math.ceil(options.envs / EPISODES_PER_LAYOUT))
        self.typical_runs = describe_turns(self.batch)[0].astype(float)
        self.decisions = np.zeros(options.envs, np.int64)  # of each episode so far
        self.max_decisions = options.max_decisions if task.railway.is_generated else math.inf

    def choose(self, observations: Seen, masks: Array) -> Array:
        return best_of(predict(self.network, observations, self.device), masks)

    def step(self) -> None:
        """Add samples to the buffer, and then make one decision in each episode."""
        batch = self.batch
        greedy = self.choose(batch.observations, batch.masks)
        runs, defaults = describe_turns(batch)
        self.typical_runs += AVERAGING_RATE * (runs - self.typical_runs)
        self._add_samples(greedy, defaults)
        at_random = (self.random.random(batch.masks.shape) + batch.masks).argmax(axis=1)
        batch.step(np.where(self.random.random(len(greedy)) < self.options.epsilon, at_random, greedy))
        self._replace_spent_episodes()

    def _add_samples(self, greedy: Array, defaults: Array) -> None:
        """Add up to `options.envs` samples. The arguments hold the actions of the network and of `safe`."""
        raise NotImplementedError

    def _ticks_after(self, runs: float) -> Array:
        """Return for each episode the tick that lies so many runs ahead."""
        ticks: Array = self.batch.ticks + np.ceil(runs * self.typical_runs).astype(np.int64)
        return ticks

    def _replace_spent_episodes(self) -> None:
        """Begin again where an episode has made too many decisions, or has none to make."""
        self.decisions += 1
        self.decisions[self.batch.outcomes != RUNNING] = 0
        spent = np.flatnonzero((self.decisions >= self.max_decisions) | (self.batch.turns == NONE))
        self.batch.restart(spent)
        self.decisions[spent] = 0


class TeacherSampler(Sampler):
    """Lets a teacher take over in copies of the network's states, so that it also shows how to recover from mistakes.

    The teacher's action costs 0, and every other one costs `options.clip`. A planner sees the waits that pay only if
    many others follow them, which a rollout of `safe` cannot show.
    """

    float_type = np.float16  # successive samples are alike, so the buffer must hold many

    def __init__(self, options: RolloutOptions, task: Task, network: nn.Module) -> None:
        super().__init__(options, task, network)
        assert task.load_teacher
        assert options.teacher
        self.teacher = task.load_teacher(options.teacher, task.railway)
        self.observation = task.observation
        self.demonstrations: Iterator[Demonstration] = iter(())

    def _demonstrate(self, episode: int) -> Iterator[Demonstration]:
        """Let the teacher play a copy of the episode for `options.horizon` runs."""
        simulation = self.batch.simulations[episode].copy()
        end = self._ticks_after(self.options.horizon)[episode]
        for shown in demonstrate_episode(simulation, self.observation, self.teacher):
            if simulation.now >= end:
                return
            yield shown

    def _add_samples(self, greedy: Array, defaults: Array) -> None:
        for _ in range(self.options.envs):
            shown = next(self.demonstrations, None)
            if shown is None:
                self.demonstrations = self._demonstrate(int(self.random.integers(self.options.envs)))
            elif shown.mask[shown.action]:  # the teacher may wait where precedence does not offer that
                costs = np.full(len(shown.mask), self.options.clip)
                costs[shown.action] = 0
                self.buffer.add(shown.observation, shown.mask[None], costs[None])


class RolloutSampler(Sampler):
    """Tries the actions of each episode's present decision in rollouts."""

    def __init__(self, options: RolloutOptions, task: Task, network: nn.Module) -> None:
        super().__init__(options, task, network)
        self.typical_differences = np.zeros(options.envs)

    def _add_samples(self, greedy: Array, defaults: Array) -> None:
        options = self.options
        tried = self._actions_to_try(greedy, defaults)
        sampled = np.flatnonzero(tried.any(axis=1))
        if not len(sampled):
            return
        ends = self._ticks_after(options.horizon)
        costs = rollout_costs(self.batch, tried, ends, self.choose, self._ticks_after(options.network_horizon))
        targets = self._normalised(costs[sampled], tried[sampled], sampled) + options.margin
        targets[np.arange(len(sampled)), defaults[sampled]] -= options.margin
        self.buffer.add(self.batch.observations[sampled], tried[sampled], targets)

    def _actions_to_try(self, greedy: Array, defaults: Array) -> Array:
        """Mark the network's action, that of first come, and others at random, at a share of the decisions."""
        masks = self.batch.masks
        episodes = np.arange(len(masks))
        preference = self.random.random(masks.shape) + 2 * masks
        preference[episodes, greedy] += 1
        preference[episodes, defaults] += 1
        is_preferred = (-preference).argsort(axis=1).argsort(axis=1) < self.options.max_tried
        is_sampled = (self.random.random(len(masks)) < self.options.rollout_share) & (masks.sum(axis=1) > 1)
        tried: Array = is_preferred & (masks != 0) & is_sampled[:, None]
        return tried

    def _normalised(self, costs: Array, tried: Array, episodes: Array) -> Array:
        """Return the costs above the least, in typical differences, so that all railways count alike."""
        is_finite = tried & np.isfinite(costs)
        least = np.where(is_finite, costs, np.inf).min(axis=1, keepdims=True)
        above = np.subtract(costs, least, out=np.zeros_like(costs), where=is_finite)
        differences = above.sum(axis=1) / np.maximum(1, is_finite.sum(axis=1) - 1)
        typical = self.typical_differences[episodes]
        typical += np.where(typical > 0, AVERAGING_RATE, 1.0) * (differences - typical)
        self.typical_differences[episodes] = typical
        normalised: Array = above / np.maximum(typical, 1e-9)[:, None]
        normalised[tried & ~is_finite] = normalised.max() + self.options.clip
        return normalised
