"""How the episodes of training have ended since they were last logged."""

import numpy as np

from marl_rail.railway.model import Railway
from marl_rail.sim.registry import rulebook_class
from marl_rail.sim.result import Result
from marl_rail.sim.state import DEADLOCK
from marl_rail.sim.tables import Array


class BatchTally:
    def __init__(self) -> None:
        self._ended: list[tuple[bool, bool, float]] = []

    def add(self, railway: Railway, returns: Array, outcomes: Array, final_rewards: Array) -> None:
        """Count the episodes that a batch's step has ended. `returns` sums their `rewards`, and is set to 0."""
        for episode in np.flatnonzero(outcomes).tolist():
            paid = (returns[episode] + final_rewards[episode].sum()) / len(railway.trains)
            self._ended.append(
                (outcomes[episode] == rulebook_class(railway).success, outcomes[episode] == DEADLOCK, paid)
            )
            returns[episode] = 0

    def take(self) -> dict[str, float]:
        ended = self._ended
        self._ended = []
        if not ended:
            return {}
        means = zip(("success_rate", "deadlock_rate", "episode_return"), np.mean(ended, axis=0).tolist(), strict=True)
        return {"episodes": len(ended), **dict(means)}


class EpisodeTally:
    """This tally is for a learner that plays whole episodes."""

    def __init__(self) -> None:
        self._results: list[Result] = []

    def add(self, result: Result) -> None:
        self._results.append(result)

    def take(self) -> dict[str, float]:
        results = self._results
        self._results = []
        solved = [result.delay for result in results if result.solved]
        figures = {"episodes": len(results), "success_rate": len(solved) / max(1, len(results))}
        if results:
            figures["episode_return"] = float(np.mean([result.episode_return for result in results]))
        return figures | ({"mean_delay": float(np.mean(solved)), "least_delay": min(solved)} if solved else {})
