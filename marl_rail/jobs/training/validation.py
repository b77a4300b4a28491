"""Validation during training: which episodes are played, which policy counts as the best, and when to stop early."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from marl_rail.errors import require, require_one_of, require_whole
from marl_rail.jobs.config.common import EPISODES_PER_SEED
from marl_rail.jobs.kind import kind_of
from marl_rail.jobs.playing import Episode, play
from marl_rail.key_reads import watch_fields
from marl_rail.learners.base import EVALUATION_SEEDS, Learner, Task
from marl_rail.planners.policy import Policy
from marl_rail.planners.rules import Safe
from marl_rail.railway.splits import VALIDATION_START
from marl_rail.report.measure import Measure, Summary
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.reader import Result

DEFAULT_TIMES = 20
MAX_TIMES = 10_000
MAX_VALIDATION_SHARE = 0.25  # of the time, where only time is the budget
SIGNS = {"max": 1, "min": -1}


@dataclass
class ValidationOptions:
    """The keys `validation.*`."""

    # The validations in a whole run; by default 20, or fewer if they would take over a quarter of `minutes`.
    times: int | None = None
    # The episodes of a validation, which are played in each way in which the learner trains; by default as many as suit
    # the railway.
    episodes: int | None = None
    # The figure that picks the best policy: `success_rate`, `deadlock_rate`, `timeout_rate`, `mean_return`, the
    # railway's measure, such as `mean_delay`, or one that a callback logs; by default the success rate, and then the
    # measure.
    metric: str | None = None
    mode: str | None = None  # `max` or `min`: which way is better, for a metric that a callback logs
    # Early stopping: end the training after so many validations in a row without a new best.
    patience: int | None = None
    target: float | None = None  # end the training once the metric is as good as this

    def __post_init__(self) -> None:
        require_whole(1, MAX_TIMES, **{"validation.times": self.times, "validation.patience": self.patience})
        require_whole(1, EPISODES_PER_SEED, **{"validation.episodes": self.episodes})
        require_one_of("validation.mode", self.mode or "max", SIGNS)
        for key in ("mode", "target"):
            require(self.metric or getattr(self, key) is None, f"validation.{key} needs validation.metric")


class Validator:
    """Plays the validation episodes, which are never test episodes. `seconds` is the training's time, if it has one."""

    def __init__(self, task: Task, learner: Learner, options: ValidationOptions, seconds: float | None) -> None:
        kind = kind_of(task.railway)
        validation = kind.validation(task.railway)
        self.task = task
        self.measure = kind.measure
        self.max_decisions = validation.max_decisions or math.inf
        own = [Episode(railway, EVALUATION_SEEDS) for railway in learner.validation_railways]
        seeds = range(EVALUATION_SEEDS, EVALUATION_SEEDS + (options.episodes or validation.episodes))
        self.episodes = own[: options.episodes] or [Episode(validation.railway, seed) for seed in seeds]
        self._seconds_to_fit = seconds if validation.slow and not options.episodes else None

    def summary_of(self, policy: Policy) -> Summary:
        policy.max_decisions = self.max_decisions
        if self._seconds_to_fit:
            self._keep_affordable_episodes(policy, MAX_VALIDATION_SHARE * self._seconds_to_fit)
            self._seconds_to_fit = None
        return self.measure.summarise(self._play(policy))

    def baseline(self) -> Summary:
        """Return how `safe` does on the same episodes."""
        simulations = play(Safe(), self.episodes, True, VALIDATION_START)
        return self.measure.summarise([simulation.result() for simulation in simulations])

    def _keep_affordable_episodes(self, policy: Policy, seconds: float) -> None:
        with stopwatch() as watch:
            play(policy, self.episodes[:1], self.task.safety, VALIDATION_START)
        del self.episodes[math.ceil(seconds / max(watch.seconds, 1e-6)) :]

    def _play(self, policy: Policy) -> list[Result]:
        """Play in each way in which the learner trains: in turn or at once, and with the mask or without."""
        ways = (True, False) if self.task.in_turn is None else (self.task.in_turn,)
        masked_share = 1 if self.task.safety else self.task.masked_share
        masks = sorted({masked_share == 1, masked_share > 0})
        return [
            simulation.result()
            for in_turn, safety in product(ways, masks)
            for simulation in play(policy, self.episodes, safety, VALIDATION_START, in_turn=in_turn)
        ]


class Ranking:
    """Ranks one validation after another, and tells when the training should stop early."""

    def __init__(self, options: ValidationOptions, measure: Measure, has_callbacks: bool) -> None:
        self.options = options
        self.measure = measure
        signs = {"success_rate": 1, measure.success: 1, measure.name: -measure.sign, "mean_return": 1}
        signs |= {"deadlock_rate": -1, "timeout_rate": -1}
        self.metric = options.metric and options.metric.removeprefix("validation/")
        if self.metric and self.metric not in signs:
            choices = f"{', '.join(signs)}, or a figure that a callback logs"
            require(has_callbacks, f"validation.metric={options.metric} is unknown; choose from {choices}")
            require(options.mode, f"validation.metric={options.metric} needs validation.mode=max or min")
        self.sign = SIGNS[options.mode] if options.mode else signs.get(str(self.metric), 1)
        self.best: Summary | None = None
        self._best_merit: tuple[float, ...] = ()
        self._since_best = 0

    def add(self, summary: Summary, logged: Mapping[str, float]) -> bool:
        """Take in a validation and what the callbacks have logged of it. Tell whether none so far was better."""
        merit = self.measure.merit(summary)
        if self.metric:
            merit = self._signed_metric(summary | dict(logged)), *merit
        self._since_best = 0 if merit > self._best_merit else self._since_best + 1
        if merit < self._best_merit:
            return False
        self.best = summary
        self._best_merit = merit
        return True

    def reason_to_stop(self) -> str | None:
        options = self.options
        if options.target is not None and self._best_merit[0] >= self.sign * options.target:
            return f"{self.metric} has reached validation.target={options.target:g}"
        if options.patience and self._since_best >= options.patience:
            return f"there was no new best within validation.patience={options.patience}"
        return None

    def _signed_metric(self, figures: Mapping[str, Any]) -> float:
        """Return the metric so that more is better. A mean over no solved episodes is the worst."""
        require(self.metric in figures, f"validation.metric={self.metric}: no callback has logged such a figure")
        value = figures[str(self.metric)]
        return -math.inf if value is None or math.isnan(value) else self.sign * float(value)


watch_fields(ValidationOptions, "validation.")
