"""Replanning on a DISPLIB problem whose trains set off late. A delay is known only as far as it has shown."""

import threading

import numpy as np

from marl_rail.kinds.displib.planners.annealing import OrderAnnealer
from marl_rail.kinds.displib.planners.following import follow, what_remains
from marl_rail.planners.episode_policy import known_copy
from marl_rail.planners.search.annealing import SearchBudget
from marl_rail.planners.search.planner import seed_of
from marl_rail.planners.search.replanning import Replanner
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import Array

FIRST_SHARE = 0.4  # of the budget, for the plan with which the episode begins
QUANTILE = 0.5  # of the delays that a train may still have, with which it is planned
REPLANNINGS_PER_TRAIN = 2  # in the mean: when it is later than planned, and when it is ready


def _awaited(known: Simulation) -> Array:
    """Return the trains that are not yet ready to set off, so that their delays may still grow."""
    trains = known.state.trains
    return np.flatnonzero((trains["moves"] == 0) | ((trains["moves"] == 1) & (trains["ready"] > known.now)))


class DelayReplanner(Replanner):
    """Plans again whenever a train is later than planned, or turns out to be ready."""

    def __init__(self, simulation: Simulation, budget: SearchBudget, chains: int, stop: threading.Event) -> None:
        self.known = known_copy(simulation, 0)
        self.annealer = OrderAnnealer(what_remains(self.known), chains, seed_of(simulation))
        self.has_followed = False
        super().__init__(simulation, budget._replace(enough=self.annealer.enough), chains, stop)

    def begin(self) -> None:
        self._plan_afresh()

    def _plan_afresh(self) -> None:
        """Plan for the least delays, which leave most room before the latest starts."""
        self.annealer.rulebook = what_remains(self.known)
        self.annealer.find_first_plan(self.seconds_left, self.stop)

    def next_share(self) -> float:
        share = 1 / (1 + REPLANNINGS_PER_TRAIN * len(_awaited(self.known)))
        return share if self.has_followed else max(share, FIRST_SHARE)

    def _expected(self) -> Rulebook:
        """Return the problem that remains if each awaited train has a typical delay."""
        expected = self.known.copy()
        shifts = expected.state.trains["shift"]
        awaited = _awaited(self.known)
        longest = self.known.rulebook.rules["shift"][0]
        shifts[awaited] += np.ceil(QUANTILE * (longest - shifts[awaited])).astype(np.int64)
        return what_remains(expected)

    def repair(self) -> None:
        if not (self.annealer.repair_plan(self._expected()) or self.annealer.repair_plan(what_remains(self.known))):
            self._plan_afresh()

    def replan(self) -> None:
        self.repair()
        self.search(self.annealer)

    def follow(self) -> None:
        follow(self.simulation, self.annealer.best, _awaited(self.known))
        self.known = known_copy(self.simulation, 0)
        self.has_followed = True
