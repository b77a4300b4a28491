"""Figures that build up during training, until the loop takes them for its log."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from marl_rail.railway.model import Railway
from marl_rail.sim.reader import Result
from marl_rail.sim.registry import rulebook_class
from marl_rail.sim.state import DEADLOCK
from marl_rail.sim.tables import Array


class MeanMetrics:
    """The mean of each named figure. A tensor is read only by `take`, so an update need not wait for the GPU."""

    def __init__(self) -> None:
        self._sums: defaultdict[str, Any] = defaultdict(float)
        self._counts: Counter[str] = Counter()

    def add(self, **figures: Any) -> None:
        for name, value in figures.items():
            self._sums[name] += value
            self._counts[name] += 1

    def take(self) -> dict[str, float]:
        """Return the means, and start again."""
        means = {name: float(total) / self._counts[name] for name, total in self._sums.items()}
        self._sums.clear()
        self._counts.clear()
        return means


class EpisodeMetrics(MeanMetrics):
    """How the training episodes have ended, and how many decisions they have made."""

    decisions = 0  # in all; `take` leaves it as it is
    _min_delay = np.inf

    def add_step(self, railway: Railway, returns: Array, outcomes: Array, final_rewards: Array) -> None:
        """Count the episodes that a batch's step has ended. `returns` sums their `rewards`, and is set to 0."""
        self.decisions += len(outcomes)
        for episode in np.flatnonzero(outcomes).tolist():
            self.add(
                success_rate=outcomes[episode] == rulebook_class(railway).success,
                deadlock_rate=outcomes[episode] == DEADLOCK,
                episode_return=(returns[episode] + final_rewards[episode].sum()) / len(railway.trains),
            )
            returns[episode] = 0

    def add_result(self, result: Result) -> None:
        """Count an episode that was played whole. Only a solved one has a delay."""
        self.add(success_rate=result.solved, episode_return=result.episode_return)
        if result.solved:
            self.add(mean_delay=result.delay)
            self._min_delay = min(self._min_delay, result.delay)

    def take(self) -> dict[str, float]:
        figures: dict[str, float] = {"episodes": self._counts["success_rate"]} if self._counts else {}
        if np.isfinite(self._min_delay):
            figures["min_delay"] = self._min_delay
        self._min_delay = np.inf
        return figures | super().take()
