"""Learn to choose as a teacher does. The teacher is also asked about the states that the pupil reaches by itself.

That is DAgger (Ross et al., 2011). A plain clone drifts into states that its lessons never showed.
"""

import time

from torch import Tensor

from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.learners.base import Task
from marl_rail.learners.imitation.lessons import Pupil, lessons_from
from marl_rail.learners.imitation.options import ImitationOptions
from marl_rail.learners.network_policy import ChancePolicy
from marl_rail.learners.supervised import SupervisedLearner
from marl_rail.models.tensors import log_chances, outputs_of
from marl_rail.observations.arrays import Seen, best_of
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

DEFAULT_TEACHER = "search"
PUPIL_FROM = 0.1  # the share of training before which the pupil would only waste the teacher's time
LONGEST_STEP = 1.0  # seconds, after which a timed run stops asking a slow teacher and makes its update


class Cloning(SupervisedLearner):
    """The network gives a logit for each action, as the actor of `ppo` does."""

    options: ImitationOptions

    def __init__(self, options: ImitationOptions, task: Task) -> None:
        super().__init__(options, task, task.actions)
        assert task.load_teacher
        teacher = task.load_teacher(options.teacher or DEFAULT_TEACHER)
        self.lessons = lessons_from(self._new_episode, task.observation, teacher)

    def _new_episode(self) -> tuple[Simulation, Pupil | None]:
        task = self.task
        pupil_plays = task.progress >= PUPIL_FROM and task.random.random() < self.options.pupil_share
        return task.episodes(1)[0], self._own_choice if pupil_plays else None

    def _own_choice(self, seen: Seen, mask: Array) -> int:
        return int(best_of(outputs_of(self.network, seen, self.device), mask[None])[0])

    def gather(self, decisions: int) -> None:
        deadline = time.perf_counter() + LONGEST_STEP
        smoothing = self.options.smoothing
        for _ in range(min(decisions, self.options.fresh)):
            lesson = next(self.lessons)
            chances = smoothing * lesson.mask / lesson.mask.sum()
            chances[lesson.action] += 1 - smoothing
            self.keep(lesson.seen, lesson.mask[None], chances[None])
            if self.task.timed and time.perf_counter() > deadline:
                break

    def losses(self, outputs: Tensor, masks: Tensor, targets: Tensor) -> dict[str, Tensor]:
        return {"loss": -(targets * log_chances(outputs, masks)).sum(dim=1).mean()}


class ClonePolicy(ChancePolicy):
    """This policy takes the action that its teacher would most likely take."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint, ImitationOptions(**checkpoint.algo))
