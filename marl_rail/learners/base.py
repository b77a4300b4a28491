"""What a learner is given, and what the training loop asks of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from marl_rail.envs.batch import Batch
from marl_rail.errors import InputError, require
from marl_rail.formats.checkpoint import Tensors
from marl_rail.learners.classic.table_policy import LARGEST_TABLE, can_tabulate
from marl_rail.learners.tallies import BatchTally
from marl_rail.observations import Observation
from marl_rail.observations.local import LocalObservation
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import TRAINING_START
from marl_rail.runtime.cluster import Cluster
from marl_rail.sim.rewards import reward_of
from marl_rail.sim.rulebooks.registry import require_rulebook, rulebook_class
from marl_rail.sim.rulebooks.timetable.rulebook import Timetable
from marl_rail.sim.simulation import SEEDS, Simulation, require_room_for
from marl_rail.sim.state import WAIT
from marl_rail.sim.tables import Array

EVALUATION_SEEDS = 1 << 50  # `evaluate` stays below this, and training above


@dataclass
class Task:
    """What a learner trains on."""

    observation: Observation
    safety: bool
    random: np.random.Generator
    curriculum: float = 0.0  # the share of training over which generated layouts grow to their full size and traffic
    cluster: Cluster | None = None  # for the learners that can use one
    in_turn: bool | None = True  # None: half of the episodes
    progress: float = 0.0  # the training loop keeps this up to date
    tally: BatchTally = field(default_factory=BatchTally)  # of the episodes that have ended, for the loop to log
    load_railway: Callable[[str], Railway] | None = None  # for a learner whose options name further environments

    def difficulty(self, progress: float) -> float:
        return min(1.0, progress / self.curriculum) if self.curriculum else 1.0

    @property
    def railway(self) -> Railway:
        return self.observation.railway

    @property
    def shape(self) -> tuple[int, ...]:
        """Of an observation."""
        return self.observation.space.shape

    @property
    def actions(self) -> int:
        return self.railway.actions

    @cached_property
    def reference(self) -> Railway:
        """The timetable as it is, without shifts."""
        return replace(self.railway, rules=replace(self.railway.rules, shift=0))

    def discounts(self, given: float | None, usual: float) -> Array:
        """For each action. `given` is the user's gamma, and `usual` the learner's, unless the reward has its own."""
        reward = reward_of(self.railway)
        gamma = next(each for each in (given, reward.gamma, usual) if each is not None)
        gammas = np.full(self.actions, gamma)
        if reward.costs_only and rulebook_class(self.railway).may_stall:
            gammas[WAIT] = 1.0  # or a wait would put the costs off, and waiting for ever would look best
        return gammas

    def local_observation(self, algo: str) -> LocalObservation:
        require_rulebook(self.railway, (Timetable,), f"algo={algo}")
        if not can_tabulate(self.observation):
            raise InputError(f"algo={algo} needs obs=local, with at most {LARGEST_TABLE} states")
        return self.observation

    def episodes(self, count: int, railway: Railway | None = None) -> list[Simulation]:
        require_room_for(railway or self.railway, count, "algo.envs")
        seeds = self.random.integers(EVALUATION_SEEDS, SEEDS, count).tolist()
        railway = railway or self.railway
        difficulty = self.difficulty(0)
        return [
            Simulation(
                railway, seed, self.safety, split=TRAINING_START, in_turn=self._in_turn(seed), difficulty=difficulty
            )
            for seed in seeds
        ]

    def batch(self, size: int) -> Batch:
        """Training episodes, as from `batch_env`. They follow the curriculum, and how they end is logged."""
        return _TrainingBatch(self, size)

    def _in_turn(self, seed: int) -> bool:
        return bool(seed % 2) if self.in_turn is None else self.in_turn


class _TrainingBatch(Batch):
    def __init__(self, task: Task, size: int) -> None:
        super().__init__(task.episodes(size), task.observation)
        self._task = task
        self._returns = np.zeros(size)

    def step(self, actions: Any) -> None:
        self.set_difficulty(self._task.difficulty(self._task.progress))
        self._returns += self.rewards
        super().step(actions)
        self._task.tally.add(self._task.railway, self._returns, self.outcomes, self.final_rewards)


class Learner:
    """To add one, write `__init__(options, task)`, `learn`, `weights` and `restore`, and call `register_learner`."""

    usual_steps: int | None = None  # training ends here, if the time has not run out before
    fewest_steps = 10  # a run with fewer gets a warning
    validation_lines: Sequence[Railway] = ()  # in place of the task's railway
    keeps_best = True  # the policy is the best one in validation, and not the last
    uses_rewards = True  # False: it judges episodes in its own way, so a plug-in's reward would have no effect

    @staticmethod
    def learns_both_ways(options: Any) -> bool:
        """Whether, unless `in_turn` is given, its trains choose in turn in some episodes and at once in others."""
        return True

    def learn(self, progress: float) -> None:
        """Take one step. `progress` runs from 0 to 1 over the whole training."""
        raise NotImplementedError

    def metrics(self) -> dict[str, float]:
        """Figures about the steps since the last call."""
        return {}

    def weights(self) -> Tensors:
        """A copy of what the policy needs."""
        raise NotImplementedError

    def training_state(self) -> Tensors:
        """What else a resumed run needs."""
        return {}

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        """Go on from `training_state`, or from `weights` if that is empty."""
        raise NotImplementedError


class LearnerInTurn(Learner):
    """Learns from episodes in turn, and judges them by their delay, their steps or their waiting."""

    uses_rewards = False

    @staticmethod
    def learns_both_ways(options: Any) -> bool:
        return False


def require_shape(tensors: Tensors, name: str, shape: tuple[int, ...]) -> Array:
    require(name in tensors and tensors[name].shape == shape, f"the checkpoint has no `{name}` of shape {shape}")
    return tensors[name]
