"""The training loop, which drives any learner: budget, logs, validation, callbacks, checkpoints and interruptions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from marl_rail.errors import ClusterError, InputError
from marl_rail.formats.checkpoint import FILE_NAME, Checkpoint, Tensors, kept_checkpoint_path, write_checkpoint
from marl_rail.jobs.training.callbacks import Callback, Progress
from marl_rail.jobs.training.console import TrainingConsole
from marl_rail.jobs.training.divergence import require_finite
from marl_rail.jobs.training.validation import DEFAULT_TIMES, MAX_VALIDATION_SHARE, Ranking, Validator
from marl_rail.learners.base import Learner, Task
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.notices import tell, warn
from marl_rail.report.measure import Summary
from marl_rail.report.tracking import Tracker
from marl_rail.runtime.interrupts import cancellable, deferring_interrupts
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.runtime.torch_threads import sharing_cores
from marl_rail.sim.rewards import reward_of

LOGS = 100  # in a whole run
CHECKPOINT_SECONDS = 15


class Budget(NamedTuple):
    """The length of a training, which ends when either limit is reached."""

    steps: int | None
    seconds: float | None

    def spent(self, steps: int, seconds: float) -> float:
        return min(1.0, max(steps / (self.steps or math.inf), seconds / (self.seconds or math.inf)))


def _is_due(times: int, before: float, progress: float) -> bool:
    """Tell whether a step from `before` to `progress` has passed one of so many evenly spread moments."""
    return int(times * progress) > int(times * before)


@dataclass
class TrainingLoop:
    """The checkpoint's `weights` are the best seen in validation, and its `training` is the latest state."""

    learner: Learner
    policy_of: Callable[[Checkpoint], TrainedPolicy]
    task: Task
    checkpoint: Checkpoint
    budget: Budget
    folder: Path
    tracker: Tracker
    ranking: Ranking
    callbacks: Sequence[Callback] = ()
    kept_checkpoints: int = 0  # moments of which the policy is kept too
    objective: float = math.nan  # of the best weights

    def run(self) -> Checkpoint:
        self._validator = Validator(self.task, self.learner, self.ranking.options, self.budget.seconds)
        self._steps = self.checkpoint.steps
        self._earlier_seconds = self.checkpoint.seconds
        self._validating = 0.0  # seconds
        self._last_log = self.checkpoint.decisions, self.checkpoint.seconds
        self._reason_to_stop: str | None = None
        self.task.tally.decisions = self.checkpoint.decisions
        with stopwatch() as self._watch, sharing_cores():
            try:
                is_complete = self._train()
            except ClusterError as error:
                raise ClusterError(f"{error}\n{self._resume_advice()}") from None
        if not is_complete:
            tell(self._resume_advice())
            raise KeyboardInterrupt
        if self._reason_to_stop:
            tell(f"Stopped early after {self._steps:,} updates, since {self._reason_to_stop}.")
        return self.checkpoint

    def _train(self) -> bool:
        """Train until the budget is spent or there is a reason to stop. Return False if the user has interrupted."""
        progress = self._progress()
        with TrainingConsole(self._validator.measure, progress) as self._console:
            if self.checkpoint.weights:
                self._validate(self.checkpoint.weights)
            self._save()
            with deferring_interrupts() as interrupted:
                while progress < 1 and not (interrupted.is_set() or self._reason_to_stop):
                    self.task.progress = progress
                    self.learner.learn(progress)
                    self._steps += 1
                    before = progress
                    progress = self._progress()
                    self._after_step(before, progress, may_validate=not interrupted.is_set())
                self._save()
        return not interrupted.is_set()

    def _after_step(self, before: float, progress: float, may_validate: bool) -> None:
        """Log, validate and save, as far as each is due."""
        validates = may_validate and self._is_validation_due(before, progress)
        if validates or _is_due(LOGS, before, progress):
            self._log(progress, validates)
        if _is_due(self.kept_checkpoints, before, progress) or (self.kept_checkpoints and self._reason_to_stop):
            kept = replace(self._checkpoint_with(self._finite_weights()), training={}, **self._counts())
            write_checkpoint(kept_checkpoint_path(self.folder, self._steps), kept)
        if self._seconds() > self.checkpoint.seconds + CHECKPOINT_SECONDS:
            self._save(is_periodic=True)

    def _resume_advice(self) -> str:
        return f"Saved after {self.checkpoint.steps} updates. Go on with resume={self.folder}"

    def _seconds(self) -> float:
        """Return the time spent learning and validating, without compiling."""
        return self._earlier_seconds + self._watch.seconds

    def _progress(self) -> float:
        return self.budget.spent(self._steps, self._seconds())

    def _is_validation_due(self, before: float, progress: float) -> bool:
        times = self.ranking.options.times
        is_affordable = self.budget.steps or self._validating <= MAX_VALIDATION_SHARE * self._seconds()
        return _is_due(times or DEFAULT_TIMES, before, progress) and bool(times or is_affordable or progress == 1)

    def _log(self, progress: float, validates: bool) -> None:
        weights = self._finite_weights()
        metrics = self.task.tally.take() | self.learner.metrics() | self._throughput()
        figures = {f"train/{name}": float(value) for name, value in metrics.items()}
        if self.task.curriculum:
            figures["train/difficulty"] = self.task.difficulty(progress)
        self._console.show_progress(progress, self._steps, metrics.get("decisions_per_second"))
        if validates:
            with cancellable():
                figures |= self._validate(weights)
        self.tracker.log({"step": self._steps, "seconds": round(self._seconds(), 3), **figures})

    def _throughput(self) -> dict[str, float]:
        """Return the decisions so far, and how many there were a second since the last call. Validation is left out."""
        last_decisions, last_seconds = self._last_log
        decisions, seconds = self._last_log = self.task.tally.decisions, self._seconds() - self._validating
        speed = (decisions - last_decisions) / max(seconds - last_seconds, 1e-6)
        return {"decisions": decisions, "decisions_per_second": speed} if decisions else {}

    @cached_property
    def _baseline(self) -> Summary:
        return self._validator.baseline()

    def _validate(self, weights: Tensors) -> dict[str, float]:
        """Validate these weights, call the callbacks, keep the weights if they are the best, and return the figures."""
        started = self._seconds()
        candidate = self._checkpoint_with(weights)
        summary = self._validator.summary_of(self.policy_of(candidate))
        make_policy = partial(self.policy_of, candidate)
        progress = Progress(self._steps, self.task.tally.decisions, self._seconds(), dict(summary), make_policy)
        self._call_back(progress)
        is_best = self.ranking.add(summary, progress.logged)
        if is_best or not (self.learner.keeps_best or self.ranking.metric):
            self.checkpoint = candidate
            self.objective = self._validator.measure.objective(summary, self.task.railway)
        self._reason_to_stop = "a callback asked for that" if progress.is_stopped else self.ranking.reason_to_stop()
        self._console.show_validation(self._steps, summary, self.ranking.best or summary, self._baseline)
        self._validating += self._seconds() - started
        return self._validation_figures(summary) | {"objective": self.objective} | progress.logged

    def _call_back(self, progress: Progress) -> None:
        try:
            for callback in self.callbacks:
                callback(progress)
        except Exception:
            self._save()  # a fault in a callback should not cost the training
            raise

    def _validation_figures(self, summary: Summary) -> dict[str, float]:
        measure = self._validator.measure
        figures = {key: summary[key] for key in (measure.success, measure.name) if summary[key] is not None}
        if not reward_of(self.task.railway).gives_credit:  # an episode's result leaves such rewards out
            figures["episode_return"] = summary["mean_return"]
        return {f"validation/{name}": value for name, value in figures.items()}

    def _finite_weights(self) -> Tensors:
        weights = self.learner.weights()
        require_finite(weights, self.task, self.checkpoint, self.folder)
        return weights

    def _checkpoint_with(self, weights: Tensors) -> Checkpoint:
        return replace(self.checkpoint, weights=weights, obs=self.checkpoint.obs | self.learner.observation_options())

    def _counts(self) -> dict[str, Any]:
        return {"steps": self._steps, "seconds": self._seconds(), "decisions": self.task.tally.decisions}

    def _save(self, is_periodic: bool = False) -> None:
        """Write the checkpoint. If a periodic one cannot be written, the training goes on."""
        weights = self._finite_weights()
        best = self._checkpoint_with(weights) if self.ranking.best is None else self.checkpoint
        self.checkpoint = replace(best, training=self.learner.training_state(), **self._counts())
        try:
            write_checkpoint(self.folder / FILE_NAME, self.checkpoint)
        except InputError as error:
            if not is_periodic:
                raise
            warn(f"{error}. The training goes on, and will try again.")
