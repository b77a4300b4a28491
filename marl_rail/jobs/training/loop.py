"""The training loop, which drives any learner: budget, progress bar, validation, checkpoints and interruptions."""

import logging
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from marl_rail.formats.checkpoint import FILE_NAME, Checkpoint, Tensors, write_checkpoint
from marl_rail.jobs.kind import kind_of
from marl_rail.jobs.playing import Episode, play
from marl_rail.jobs.training.divergence import require_finite
from marl_rail.learners.base import EVALUATION_SEEDS, Learner, Task
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.railway.splits import VALIDATION_START
from marl_rail.report.measure import Measure, Summary
from marl_rail.report.tracking import Tracker
from marl_rail.runtime.interrupts import cancellable, deferring_interrupts
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.runtime.torch_threads import sharing_cores
from marl_rail.sim.reader import Result
from marl_rail.sim.rewards import reward_of

LOGS = 100  # in a whole run
VALIDATIONS = 20
CHECKPOINT_SECONDS = 15
MAX_VALIDATION_SHARE = 0.25  # of the time, where only time is the budget


class Budget(NamedTuple):
    """The length of a training, which ends when either limit is reached."""

    steps: int | None
    seconds: float | None

    def spent(self, steps: int, seconds: float) -> float:
        return min(1.0, max(steps / (self.steps or math.inf), seconds / (self.seconds or math.inf)))


def _progress_bar(progress: float) -> "tqdm[Any]":
    interval = 1 if sys.stderr.isatty() else 10  # a log file needs few lines
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    return tqdm(desc="Training", total=LOGS, initial=int(LOGS * progress), bar_format=layout, mininterval=interval)


def _validation_text(summary: Summary, measure: Measure) -> str:
    """Return the progress bar's figures, each with the episodes that it covers."""
    text = f"validation on {summary['episodes']} episodes: {measure.success}={summary[measure.success]:.3g}"
    mean = summary[measure.name]
    if mean is None:
        return text
    covered = sum(value is not None for value in summary["by_episode"])
    coverage = "" if covered == summary["episodes"] else f" over the {covered} solved"
    return f"{text}, {measure.name}={mean:.{measure.digits}f}{coverage}"


@dataclass
class TrainingLoop:
    """The checkpoint's `weights` are the best seen on validation episodes, which are never test episodes."""

    learner: Learner
    policy_of: Callable[[Checkpoint], TrainedPolicy]
    task: Task
    checkpoint: Checkpoint
    budget: Budget
    folder: Path
    tracker: Tracker
    objective: float = math.nan  # of the weights that are kept

    def run(self) -> Checkpoint:
        with stopwatch() as self._watch, sharing_cores():
            return self._run()

    def _run(self) -> Checkpoint:
        self._measure = kind_of(self.task.railway).measure
        self._steps = self.checkpoint.steps
        self._validating = 0.0
        self._best: tuple[float, ...] | None = None
        self._max_episodes: int | None = None
        self._earlier_seconds = self.checkpoint.seconds
        if self.checkpoint.weights:
            self._validate(self.checkpoint.weights)
        self._save()
        progress = self._progress()
        with deferring_interrupts() as interrupted, _progress_bar(progress) as bar:
            while progress < 1 and not interrupted.is_set():
                self.task.progress = progress
                self.learner.learn(progress)
                self._steps += 1
                before = progress
                progress = self._progress()
                if int(LOGS * progress) > int(LOGS * before):
                    is_due = int(VALIDATIONS * progress) > int(VALIDATIONS * before)
                    self._log(bar, progress, validate=is_due and not interrupted.is_set())
                if self._seconds() > self.checkpoint.seconds + CHECKPOINT_SECONDS:
                    self._save()
            self._save()
        if interrupted.is_set():
            logging.getLogger("marl_rail").info(
                "Saved after %d updates. Go on with resume=%s", self._steps, self.folder
            )
            raise KeyboardInterrupt
        return self.checkpoint

    def _seconds(self) -> float:
        """Return the time spent learning and validating, without compiling."""
        return self._earlier_seconds + self._watch.seconds

    def _progress(self) -> float:
        return self.budget.spent(self._steps, self._seconds())

    def _log(self, bar: "tqdm[Any]", progress: float, validate: bool) -> None:
        weights = self.learner.weights()
        require_finite(weights, self.task, self.checkpoint, self.folder)
        metrics = self.task.tally.take() | self.learner.metrics()
        figures = {f"train/{name}": float(value) for name, value in metrics.items()}
        if self.task.curriculum:
            figures["train/difficulty"] = self.task.difficulty(progress)
        affordable = self.budget.steps or self._validating <= MAX_VALIDATION_SHARE * self._seconds()
        if validate and (affordable or progress == 1):
            with cancellable():
                summary = self._validate(weights)
                figures |= self._validation_figures(summary)
                bar.set_postfix_str(_validation_text(summary, self._measure), refresh=False)
        self.tracker.log({"step": self._steps, "seconds": round(self._seconds(), 3), **figures})
        bar.update(int(LOGS * progress) - bar.n)

    def _validate(self, weights: Tensors) -> Summary:
        """Play the validation episodes with these weights, keep them if they are the best, and return the summary."""
        started = self._seconds()
        measure = self._measure
        candidate = self._checkpoint_with(weights)
        summary = measure.summarise(self._play_validation(self.policy_of(candidate)))
        merit = measure.merit(summary)
        if self._best is None or merit >= self._best or not self.learner.keeps_best:
            self._best = merit
            self.checkpoint = candidate
            self.objective = measure.objective(summary, self.task.railway)
        self._validating += self._seconds() - started
        return summary

    def _validation_figures(self, summary: Summary) -> dict[str, float]:
        measure = self._measure
        figures = {key: summary[key] for key in (measure.success, measure.name) if summary[key] is not None}
        if not reward_of(self.task.railway).gives_credit:  # an episode's result leaves such rewards out
            figures["episode_return"] = summary["mean_return"]
        return {f"validation/{name}": value for name, value in figures.items()}

    def _play_validation(self, policy: TrainedPolicy) -> list[Result]:
        """Play in each way in which the learner trains: in turn or at once, and with the mask or without."""
        validation = kind_of(self.task.railway).validation(self.task.railway)
        episodes = [Episode(railway, EVALUATION_SEEDS) for railway in self.learner.validation_railways]
        if not episodes:
            episodes = [Episode(validation.railway, EVALUATION_SEEDS + k) for k in range(validation.episodes)]
        policy.max_decisions = validation.max_decisions or math.inf
        if validation.slow and self.budget.seconds and self._max_episodes is None:
            started = self._seconds()
            play(policy, episodes[:1], self.task.safety, VALIDATION_START)
            seconds_for_one = self._seconds() - started
            self._max_episodes = math.ceil(MAX_VALIDATION_SHARE * self.budget.seconds / seconds_for_one)
        episodes = episodes[: self._max_episodes]
        ways = (True, False) if self.task.in_turn is None else (self.task.in_turn,)
        masked_share = 1 if self.task.safety else self.task.masked_share
        masks = sorted({masked_share == 1, masked_share > 0})
        return [
            simulation.result()
            for in_turn, safety in product(ways, masks)
            for simulation in play(policy, episodes, safety, VALIDATION_START, in_turn=in_turn)
        ]

    def _checkpoint_with(self, weights: Tensors) -> Checkpoint:
        return replace(self.checkpoint, weights=weights, obs=self.checkpoint.obs | self.learner.observation_options())

    def _save(self) -> None:
        weights = self.learner.weights()
        require_finite(weights, self.task, self.checkpoint, self.folder)
        kept = self._checkpoint_with(weights) if self._best is None else self.checkpoint
        training = self.learner.training_state()
        self.checkpoint = replace(kept, training=training, steps=self._steps, seconds=self._seconds())
        write_checkpoint(self.folder / FILE_NAME, self.checkpoint)
