"""CMA-ES (Hansen, 2016) on a vector of weights. A population's episodes run on all cores, or on a cluster."""

from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from marl_rail.formats.checkpoint import Tensors
from marl_rail.learners.base import InTurnLearner, Task, require_shape
from marl_rail.runtime.cores import on_all_cores
from marl_rail.sim.reader import Result
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

FAILURE_COST = 1e6  # worse than any delay
RECENT_GENERATIONS = 50


def _results(play: Callable[..., None], episodes: list[Simulation], weights: Array) -> list[Result]:
    copies = [episode.copy() for episode in episodes]
    play(weights, copies)
    return [played.result() for played in copies]


class Evolution(InTurnLearner):
    """An evolution strategy. A step is one generation, and all its individuals play the same episodes."""

    strategy_options: tuple[tuple[str, float], ...] = ()  # further options for the library `cma`
    # A subclass sets these two:
    next_episodes: Callable[[], list[Simulation]]  # returns the episodes that the next generation plays
    play: Callable[[Array, list[Simulation]], None]  # plays episodes with one individual's weights, on any worker

    def __init__(self, task: Task, start: Array, sigma: float, population: int, same_episodes: bool = False) -> None:
        self.same_episodes = same_episodes
        self.task = task
        self.population = population
        self.elites: deque[tuple[float, Array]] = deque(maxlen=RECENT_GENERATIONS)
        self._begin(start, sigma)

    def _begin(self, mean: Array, sigma: float) -> None:
        import cma  # slow to import

        options = {"popsize": self.population, "seed": np.nan, "verbose": -9, "verb_log": 0}
        options |= dict(self.strategy_options)
        normal = self.task.random.standard_normal
        self.strategy = cma.CMAEvolutionStrategy(mean, sigma, options | {"randn": lambda *shape: normal(shape)})

    def fitness(self, result: Result) -> float:
        """Return an episode's cost, where lower is better. Of two failures, that with more trains through is better."""
        unfinished = result.deadlocked + result.waiting + result.never_departed
        return result.delay if result.solved else FAILURE_COST + len(unfinished)

    def learn(self, progress: float) -> None:
        episodes = self.next_episodes()
        individuals = self.strategy.ask()
        parallel_map = self.task.cluster.map if self.task.cluster else on_all_cores
        costs = []
        for played in parallel_map(partial(_results, self.play, episodes), individuals):
            costs.append(float(np.mean([self.fitness(result) for result in played])))
            for result in played:
                self.task.tally.add_result(result)
        if self.same_episodes:
            self.elites.append((min(costs), np.array(individuals[np.argmin(costs)])))
        self.strategy.tell(individuals, costs)

    def metrics(self) -> dict[str, float]:
        return {"sigma": float(self.strategy.sigma)}

    def weights(self) -> Tensors:
        """Return the best recent individual if all generations meet the same timetable, and otherwise the mean."""
        _, best = min(self.elites, key=lambda elite: elite[0], default=(0, self.strategy.mean))
        return {"network": np.array(best)}

    def training_state(self) -> Tensors:
        """Return the mean and sigma. The library can only pickle its covariance, so a resumed run learns that again."""
        return {"network": np.array(self.strategy.mean), "sigma": np.array([self.strategy.sigma])}

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        sigma = require_shape(training_state, "sigma", (1,))[0] if training_state else self.strategy.sigma
        self._begin(require_shape(training_state or weights, "network", self.strategy.mean.shape), float(sigma))
