"""Where `algo=rollout` gets its samples: the costs of a decision's actions come from rollouts, or from a teacher."""

import math
from itertools import islice

import numpy as np
from torch import nn

from marl_rail.learners.base import Task
from marl_rail.learners.buffers import ReplayBuffer
from marl_rail.learners.demonstrations import demonstrate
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
    """Plays the episodes of one environment, and keeps the costs of their actions in a replay buffer."""

    def __init__(self, options: RolloutOptions, task: Task, float_type: type[np.floating]) -> None:
        self.options = options
        sample_bytes = np.dtype(float_type).itemsize * task.max_observation_size
        capacity = max(options.envs, min(options.replay, MAX_BUFFER_BYTES // sample_bytes))
        self.buffer = ReplayBuffer(task.observation.space, capacity, task.actions, task.actions, float_type)

    def step(self) -> None:
        """Make `options.envs` decisions, and add their samples to the buffer."""
        raise NotImplementedError


class TeacherSampler(Sampler):
    """Follows a teacher, as behaviour cloning does. Its action costs 0, and every other one costs `options.clip`.

    A planner sees the waits that pay only if many others follow them, which a rollout of `safe` cannot show.
    """

    def __init__(self, options: RolloutOptions, task: Task) -> None:
        # It plays one episode after the other, so the buffer must hold many of them.
        super().__init__(options, task, np.float16)
        assert task.load_teacher
        assert options.teacher
        teacher = task.load_teacher(options.teacher, task.railway)
        self.demonstrations = demonstrate(lambda: (task.episodes(1)[0], None), task.observation, teacher)

    def step(self) -> None:
        for shown in islice(self.demonstrations, self.options.envs):
            if not shown.mask[shown.action]:  # the teacher waits where precedence does not offer that
                continue
            costs = np.full(len(shown.mask), self.options.clip)
            costs[shown.action] = 0
            self.buffer.add(shown.observation, shown.mask[None], costs[None])


class RolloutSampler(Sampler):
    """Lets the network play a batch of episodes, and tries the actions of their decisions in rollouts."""

    def __init__(self, options: RolloutOptions, task: Task, network: nn.Module) -> None:
        super().__init__(options, task, np.float32)
        self.random = task.random
        self.network = network
        self.device = next(network.parameters()).device
        self.batch = task.batch(options.envs, layouts=math.ceil(options.envs / EPISODES_PER_LAYOUT))
        self.typical_runs = describe_turns(self.batch)[0].astype(float)
        self.typical_differences = np.zeros(options.envs)
        self.decisions = np.zeros(options.envs, np.int64)  # of each episode so far
        self.max_decisions = options.max_decisions if task.railway.is_generated else math.inf

    def choose(self, observations: Seen, masks: Array) -> Array:
        return best_of(predict(self.network, observations, self.device), masks)

    def step(self) -> None:
        """Try the actions of each episode's present decision, and then make it."""
        options = self.options
        batch = self.batch
        greedy = self.choose(batch.observations, batch.masks)
        runs, defaults = describe_turns(batch)
        self.typical_runs += AVERAGING_RATE * (runs - self.typical_runs)
        tried = self._actions_to_try(greedy, defaults)
        ends = batch.ticks + np.ceil(options.horizon * self.typical_runs).astype(np.int64)
        choose_until = batch.ticks + np.ceil(options.network_horizon * self.typical_runs).astype(np.int64)
        sampled = np.flatnonzero(tried.any(axis=1))
        if len(sampled):
            costs = rollout_costs(batch, tried, ends, self.choose, choose_until)
            targets = self._normalised(costs[sampled], tried[sampled], sampled) + options.margin
            targets[np.arange(len(sampled)), defaults[sampled]] -= options.margin
            self.buffer.add(batch.observations[sampled], tried[sampled], targets)

        at_random = (self.random.random(batch.masks.shape) + batch.masks).argmax(axis=1)
        batch.step(np.where(self.random.random(len(greedy)) < options.epsilon, at_random, greedy))
        self._replace_spent_episodes()

    def _replace_spent_episodes(self) -> None:
        """Begin again where an episode has made too many decisions, or has none to make."""
        self.decisions += 1
        self.decisions[self.batch.outcomes != RUNNING] = 0
        spent = np.flatnonzero((self.decisions >= self.max_decisions) | (self.batch.turns == NONE))
        self.batch.restart(spent)
        self.decisions[spent] = 0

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
