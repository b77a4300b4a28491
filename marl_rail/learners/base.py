"""What a learner is given, and what the training loop asks of it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from marl_rail.envs.batch import Batch
from marl_rail.envs.endless_batch import LAYOUTS_AT_ONCE, EndlessBatch
from marl_rail.envs.joint_batch import JointBatch
from marl_rail.errors import require
from marl_rail.formats.checkpoint import Tensors
from marl_rail.learners.metrics import EpisodeMetrics
from marl_rail.observations import Observation
from marl_rail.observations.arrays import Space, number_count, shape_of
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import TRAINING_START
from marl_rail.runtime.cluster import Cluster
from marl_rail.sim.action_spaces import MOVES, PRECEDENCE, action_space_named
from marl_rail.sim.registry import rulebook_class
from marl_rail.sim.rewards import reward_of
from marl_rail.sim.simulation import SEEDS, Simulation, require_room_for
from marl_rail.sim.state import WAIT
from marl_rail.sim.tables import Array

EVALUATION_SEEDS = 1 << 50  # `evaluate` stays below this, and training above
STEPS_PER_LAYOUT = 8  # beside a network, a batch can afford to build new layouts more often than by default
LAYOUTS_SAMPLED = 6  # to see whether an observation's size varies


@dataclass
class Task:
    """What a learner trains on: a railway with an observation, and the way in which its episodes are played.

    A learner gets its task as the second argument of `__init__`:

    >>> class MyLearner(marl_rail.Learner):
    ...     def __init__(self, options, task):
    ...         self.batch = task.batch(64)
    ...         self.weights_shape = *task.shape, task.actions
    """

    observation: Observation
    safety: bool
    random: np.random.Generator
    curriculum: float = 0.0  # the share of training over which generated layouts grow to their full size and traffic
    cluster: Cluster | None = None  # for the learners that can use one
    in_turn: bool | None = True  # None: trains choose in turn in half of the episodes, and at once in the others
    progress: float = 0.0  # the training loop keeps this up to date
    tally: EpisodeMetrics = field(default_factory=EpisodeMetrics)  # of the episodes that have ended, for the log
    load_railway: Callable[..., Railway] | None = None  # for a learner whose options name further environments
    # For a learner whose options name a policy. It takes that name, and a railway if that is not the task's own.
    load_teacher: Callable[..., Policy] | None = None
    masked_share: float = 0.0  # of the episodes, which have the safety mask even without `safety`
    timed: bool = False  # the clock ends the training, so it cannot be reproduced anyway
    action_space: str = MOVES  # the key `actions`
    workers: int = 1  # the processes that train this network together, each with a task of its own

    def difficulty(self, progress: float) -> float:
        """Return the curriculum's stage, from 0 to 1, at this share of the training."""
        return min(1.0, progress / self.curriculum) if self.curriculum else 1.0

    @property
    def railway(self) -> Railway:
        return self.observation.railway

    @property
    def shape(self) -> Any:
        """Return the shape of an observation, or a dict of shapes for a Dict."""
        return shape_of(self.observation.space)

    @cached_property
    def spaces(self) -> list[Space]:
        """Return the observation's space, and those of other shapes that it has on a few layouts of training."""
        spaces = [self.observation.space]
        for seed in range(EVALUATION_SEEDS, EVALUATION_SEEDS + LAYOUTS_SAMPLED):
            space = self.observation.on(self.railway.of_episode(seed, TRAINING_START)).space
            if shape_of(space) not in map(shape_of, spaces):
                spaces.append(space)
        return spaces

    @property
    def max_observation_size(self) -> int:
        """Return how many numbers the largest observation among `spaces` has."""
        return max(number_count(shape_of(space)) for space in self.spaces)

    @property
    def actions(self) -> int:
        return self.railway.actions + action_space_named(self.action_space).further_actions

    def discounts(self, given: float | None, usual: float, wait: float | None = None) -> Array:
        """Return each action's discount: `given`, or else the reward's, or else `usual`. `wait` sets that of a wait."""
        reward = reward_of(self.railway)
        gamma = next(each for each in (given, reward.gamma, usual) if each is not None)
        gammas = np.full(self.actions, gamma)
        if wait is not None:
            gammas[WAIT] = wait
        elif reward.costs_only and rulebook_class(self.railway).may_stall:
            gammas[WAIT] = 1.0  # or a wait would put the costs off, and waiting for ever would look best
        return gammas

    def episodes(self, count: int, railway: Railway | None = None, per_layout: int = 1) -> list[Simulation]:
        """Return so many new training episodes, of the task's railway unless another is given."""
        railway = railway or self.railway
        begin = self._episode_factory(railway)
        episodes: list[Simulation] = []
        for number, seed in enumerate(self._seeds(count, railway)):
            episodes.append(begin(seed, episodes[-1].railway if number % per_layout else None))
        return episodes

    def batch(self, size: int, *, layouts: int = LAYOUTS_AT_ONCE) -> Batch:
        """Return training episodes, as `batch_env` does. They follow the curriculum, and how they end is logged.

        Where layouts vary, about `layouts` of them are in play at once. More give more varied samples, but take longer.
        """
        return _TrainingBatch(self, self._episode_factory(self.railway), self._seeds(size, self.railway), layouts)

    def joint_batch(self, size: int, *, retries: int = 0) -> JointBatch:
        """Return training episodes that make joint steps. One that fails is played again, up to `retries` times."""
        seeds = self._seeds(size, self.railway)
        batch = _TrainingBatch(self, self._episode_factory(self.railway), seeds, LAYOUTS_AT_ONCE, retries)
        return _JointTrainingBatch(batch, self.tally)

    def plain_batch(self, size: int, retries: int) -> Batch:
        """Return training episodes that know nothing of the task, so that a worker can step them."""
        seeds = self._seeds(size, self.railway)
        return EndlessBatch(self._episode_factory(self.railway), seeds, self.observation, STEPS_PER_LAYOUT, retries)

    def _seeds(self, count: int, railway: Railway) -> list[int]:
        require_room_for(railway, count, "algo.envs")
        seeds: list[int] = self.random.integers(EVALUATION_SEEDS, SEEDS, count).tolist()
        return seeds

    def _episode_factory(self, railway: Railway) -> Callable[..., Simulation]:
        """Return a function that begins the training episode with a given seed."""

        def begin(seed: int, on: Railway | None = None) -> Simulation:
            in_turn = bool(seed % 2) if self.in_turn is None else self.in_turn
            safety = self.safety or seed // 2 % 1000 < 1000 * self.masked_share
            difficulty = self.difficulty(self.progress)
            conditions: dict[str, Any] = {"in_turn": in_turn, "actions": self.action_space, "difficulty": difficulty}
            return Simulation(railway, seed, safety, split=TRAINING_START, logged=False, on=on, **conditions)

        return begin


class _TrainingBatch(EndlessBatch):
    """A batch that follows the task's curriculum, and logs how its episodes end."""

    def __init__(
        self, task: Task, begin: Callable[..., Simulation], seeds: list[int], layouts: int, retries: int = 0
    ) -> None:
        steps_per_layout = math.ceil(STEPS_PER_LAYOUT * LAYOUTS_AT_ONCE / layouts)
        super().__init__(begin, seeds, task.observation, steps_per_layout, retries, layouts)
        self._task = task
        self._returns = np.zeros(len(seeds))

    def step(self, actions: Any) -> None:
        self.set_difficulty(self._task.difficulty(self._task.progress))
        self._returns += self.rewards
        super().step(actions)
        self._task.tally.add_step(self._task.railway, self._returns, self.outcomes, self.final_rewards)


class _JointTrainingBatch(JointBatch):
    """A joint batch that counts the decisions of all trains. Its inner batch counts only one for each episode."""

    def __init__(self, batch: _TrainingBatch, tally: EpisodeMetrics) -> None:
        super().__init__(batch)
        self._tally = tally

    def step(self, actions: Any) -> None:
        further_decisions = int(self.deciding.sum()) - len(self.deciding)
        super().step(actions)
        self._tally.decisions += further_decisions


class Learner:
    """A learning algorithm, which the training loop drives step by step.

    To add one, write `__init__(options, task)`, `learn`, `weights` and `restore`, and call `register_learner`.

    This one counts how often each action is allowed:

    >>> import numpy
    >>> class Counting(marl_rail.Learner):
    ...     def __init__(self, options, task):
    ...         self.batch = task.batch(16)
    ...         self.counts = numpy.zeros(task.actions)
    ...
    ...     def learn(self, progress):
    ...         self.counts += self.batch.masks.sum(axis=0)
    ...         self.batch.step(self.batch.masks[:, 1:].argmax(axis=1) + 1)
    ...
    ...     def weights(self):
    ...         return {"counts": self.counts.copy()}
    ...
    ...     def restore(self, weights, training_state):
    ...         self.counts = weights["counts"].copy()
    """

    default_steps: int | None = None  # training ends here, if the time has not run out before
    min_steps = 10  # a run with fewer gets a warning
    validation_railways: Sequence[Railway] = ()  # in place of the task's railway
    keeps_best = True  # the policy is the best one in validation, and not the last
    uses_rewards = True  # False: it has an objective of its own, so a plug-in's reward would have no effect
    possible_actions: tuple[str, ...] = (MOVES, PRECEDENCE)  # for the key `actions`, the default first
    needs_safety_mask = False  # it trains and plays under the mask, whatever `safety` says
    chooses_at_once = False  # its trains do, in training and in tests, unless `in_turn` is given

    @staticmethod
    def learns_both_ways(options: Any) -> bool:
        """Tell whether its trains choose in turn in some episodes and at once in others, unless `in_turn` is given."""
        return True

    @staticmethod
    def default_options(given: Mapping[str, Any], observation: Observation) -> dict[str, Any]:
        """Return values for options that depend on the observation. They hold where `given` has None, or nothing."""
        return {}

    @staticmethod
    def max_workers(options: Any) -> int:
        """Return how many workers of a cluster can train it together, each with `task.workers` set."""
        return 1

    @staticmethod
    def worker_options(options: Any, workers: int) -> Any:
        """Return the options for each of so many workers."""
        return options

    def learn(self, progress: float) -> None:
        """Take one step. `progress` runs from 0 to 1 over the whole training."""
        raise NotImplementedError

    def metrics(self) -> dict[str, float]:
        """Return figures about the steps since the last call."""
        return {}

    def weights(self) -> Tensors:
        """Return a copy of what the policy needs."""
        raise NotImplementedError

    def observation_options(self) -> dict[str, Any]:
        """Return those options of the observation that it learns. They are stored with the weights."""
        return {}

    def training_state(self) -> Tensors:
        """Return what else a resumed run needs."""
        return {}

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        """Go on from `training_state`, or from `weights` if that is empty."""
        raise NotImplementedError

    def close(self) -> None:
        """Release what it holds outside this process. It may be called more than once."""


class NetworkLearner(Learner):
    """A learner that takes any network, and by default the one that its observation names."""

    @staticmethod
    def default_options(given: Mapping[str, Any], observation: Observation) -> dict[str, Any]:
        return {"network": observation.default_network}


class InTurnLearner(Learner):
    """A learner whose trains choose in turn, and whose objective is not the reward."""

    uses_rewards = False
    possible_actions: tuple[str, ...] = (MOVES,)

    @staticmethod
    def learns_both_ways(options: Any) -> bool:
        return False


def require_shape(tensors: Tensors, name: str, shape: tuple[int, ...]) -> Array:
    """Return the stored array of this name, or raise InputError unless it has this shape."""
    require(name in tensors and tensors[name].shape == shape, f"the checkpoint has no `{name}` of shape {shape}")
    return tensors[name]
