"""Imitation learning by DAgger (Ross et al., 2011): behaviour cloning, also on the states that the student reaches.

Plain behaviour cloning drifts into states that its demonstrations never showed. A hand-designed observation may bring
an imitation method of its own, which is used unless the user names a teacher or a network.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from marl_rail.errors import require, require_at_least, require_share, require_whole
from marl_rail.learners.base import NetworkLearner, Task
from marl_rail.learners.demonstrations import Student, demonstrate
from marl_rail.learners.network_policy import CategoricalPolicy
from marl_rail.learners.registry import IMITATION_METHODS, LEARNERS, Algorithm
from marl_rail.learners.supervised import SupervisedLearner, SupervisedOptions, network_and_buffer
from marl_rail.models.networks import NetworkOptions
from marl_rail.models.tensors import masked_log_probs, predict
from marl_rail.observations.arrays import Seen, best_of
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

DEFAULT_TEACHER = "search"
STUDENT_STARTS = 0.1  # the share of training before which the student would only waste the teacher's time
MAX_STEP_SECONDS = 1.0  # after which a timed run stops asking a slow teacher and makes its update
OWN_METHOD_WIDTH = 48
OWN_METHOD_KEYS = "also", "rounds", "straying", "wait_cost"


@dataclass
class ImitationOptions(SupervisedOptions):
    """The keys of `algo=imitation`, for DAgger and for an observation's own method."""

    name: str = "imitation"
    # Any policy; by default `search`, with one second for a plan, or a number of iterations if `steps` is given.
    teacher: str | None = None
    # The share of the episodes in which the student acts and the teacher only labels, which is 1 - beta of DAgger; 0 is
    # plain behaviour cloning.
    pupil_share: float = 0.5
    smoothing: float = 0.02  # label smoothing over the allowed actions, so that `ppo` can still explore
    hidden: Any = None  # the widths of the dense layers, or one width for the route network
    # For the route network: more environments, which take turns with `env`.
    also: list[str] = field(default_factory=list)
    rounds: int = 3  # for the route network: the rounds of message passing
    # For the route network: epsilon, the probability that the teacher plays any safe action in place of the best.
    straying: float = 0.15
    # For the route network: added to a wait among few trains, so that one does not use up its slack for nothing.
    wait_cost: float = 0.1

    def __post_init__(self) -> None:
        widths = self._widths()
        self.hidden = widths
        super().__post_init__()
        require_whole(1, 4096, rounds=self.rounds)
        require_at_least(0, wait_cost=self.wait_cost)
        require_share(straying=self.straying, pupil_share=self.pupil_share, smoothing=self.smoothing)
        choices = " or ".join(f"obs={name}" for name in IMITATION_METHODS.names())
        if self.uses_own_method:
            require(len(widths) == 1, f"the network for {choices} takes one width as algo.hidden, not {widths}")
            self.hidden = widths[0]
        else:
            for key in OWN_METHOD_KEYS:
                is_default = getattr(self, key) == getattr(ImitationOptions(), key)
                require(is_default, f"algo.{key} is only for {choices} without algo.teacher and algo.network")

    @property
    def uses_own_method(self) -> bool:
        return self.teacher is None and self.network is None

    def _widths(self) -> list[int]:
        if self.hidden is None:
            return [OWN_METHOD_WIDTH] if self.uses_own_method else NetworkOptions().hidden
        widths = list(self.hidden) if isinstance(self.hidden, list | tuple) else [self.hidden]
        for width in widths:
            require_whole(1, 4096 if self.uses_own_method else 10**8, hidden=width)
        return widths


class DAgger(SupervisedLearner, NetworkLearner):
    """Minimises the cross-entropy with the teacher's actions. The network gives logits, as the actor of `ppo` does."""

    options: ImitationOptions

    def __init__(self, options: ImitationOptions, task: Task) -> None:
        super().__init__(options, task, *network_and_buffer(options, task, task.actions))
        assert task.load_teacher
        teacher = task.load_teacher(options.teacher or DEFAULT_TEACHER)
        self.demonstrations = demonstrate(self._new_episode, task.observation, teacher)

    def _new_episode(self) -> tuple[Simulation, Student | None]:
        task = self.task
        student_plays = task.progress >= STUDENT_STARTS and task.random.random() < self.options.pupil_share
        return task.episodes(1)[0], self._student_action if student_plays else None

    def _student_action(self, observation: Seen, mask: Array) -> int:
        return int(best_of(predict(self.network, observation, self.device), mask[None])[0])

    def collect(self, samples: int) -> None:
        deadline = time.perf_counter() + MAX_STEP_SECONDS
        smoothing = self.options.smoothing
        for _ in range(min(samples, self.options.fresh)):
            shown = next(self.demonstrations)
            probs = smoothing * shown.mask / shown.mask.sum()
            probs[shown.action] += 1 - smoothing
            self.buffer.add(shown.observation, shown.mask[None], probs[None])
            if self.task.timed and time.perf_counter() > deadline:
                break

    def losses(self, observations: Any, masks: Tensor, targets: Tensor) -> dict[str, Tensor]:
        log_probs = masked_log_probs(self.network(observations), masks)
        return {"loss": -(targets * log_probs).sum(dim=1).mean()}


class DAggerPolicy(CategoricalPolicy):
    """Takes the action that its teacher would most probably take."""

    options_class = ImitationOptions


def _own_method(keys: Mapping[str, Any], obs: str) -> Algorithm | None:
    """Return the observation's own imitation method, if it has one and the keys name no teacher and no network."""
    applies = keys.get("teacher") is None and keys.get("network") is None and obs in IMITATION_METHODS.names()
    return IMITATION_METHODS[obs] if applies else None


LEARNERS.add("imitation", Algorithm(DAgger, DAggerPolicy, ImitationOptions, variant=_own_method), DAgger)
