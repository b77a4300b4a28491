"""Replanning: follow a plan until a disturbance shows, repair it, and search again with a share of one budget."""

import math
import threading

from marl_rail.planners.search.annealing import SearchBudget, SimulatedAnnealing, progress_bar
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.simulation import Simulation


class ReplanningLoop:
    """Plays an episode that has disturbances, and shares out its budget. A subclass has the plans.

    Each time that following stops, a share of what is left becomes credit. A search runs once the credit is worth the
    overhead of setting it up, and takes all of it. Budget and credit are in seconds, or in moves if the budget has any.
    """

    def __init__(self, simulation: Simulation, budget: SearchBudget, chains: int, stop: threading.Event) -> None:
        self.simulation = simulation
        self.budget = budget
        self.chains = chains
        self.stop = stop
        self._total = float(budget.seconds if budget.moves is None else budget.moves)
        self._searched = 0.0
        self._credit = 0.0
        self._overhead = 0.0  # the seconds that the last replanning took beside its search
        self._stride = SimulatedAnnealing.stride

    def play(self) -> None:
        """Play the episode to its end."""
        with progress_bar() as show, stopwatch() as self._watch:
            self.begin()
            while not self.simulation.done:
                self._go_on()
                show(min(1.0, 1 - self._left / self._total) if self._total else 1, "")

    def _go_on(self) -> None:
        """Plan again if the credit allows it, and follow the plan."""
        self._credit += self.next_share() * max(0.0, self._left - self._credit)
        before = self._left + self._searched
        replans = self._can_search()
        if replans:
            self.replan()
        else:
            self.repair()
        self.follow()
        overhead = before - self._left - self._searched  # none, where the budget is in moves
        self._credit -= overhead
        if replans:
            self._overhead = overhead

    @property
    def _left(self) -> float:
        return self._total - (self._watch.seconds if self.budget.moves is None else self._searched)

    @property
    def seconds_left(self) -> float:
        """Return the time that remains. A budget in moves has no limit."""
        return self._left if self.budget.moves is None else math.inf

    def _can_search(self) -> bool:
        worthwhile = self._overhead if self.budget.moves is None else 1
        return self._credit >= worthwhile and self._left > 0 and not self.stop.is_set()

    def search(self, annealer: SimulatedAnnealing) -> None:
        """Spend the credit on improving the annealer's plan."""
        began = self._watch.seconds
        moves = None if self.budget.moves is None else int(self._credit)
        enough = 1 + int(self.budget.enough * self._credit / self._total)
        annealer.stride = self._stride  # a short search has no time to find out how many moves a round takes
        annealer.run(SearchBudget(min(self._credit, self._left), moves, enough), self.stop)
        self._stride = annealer.stride
        self._searched += self._watch.seconds - began if moves is None else moves
        self._credit = 0.0

    def begin(self) -> None:
        """Make the first plan. That counts towards the budget, but is never cut short."""

    def next_share(self) -> float:
        """Return the share of the remaining budget that this replanning deserves, from 0 to 1."""
        raise NotImplementedError

    def replan(self) -> None:
        """Bring the plan up to date with what is known now, and improve it by calling `search`."""
        raise NotImplementedError

    def repair(self) -> None:
        """Do the least that lets the episode go on, when there is no budget for a search."""
        raise NotImplementedError

    def follow(self) -> None:
        """Carry the plan out until a disturbance shows, or the plan needs renewing for another reason."""
        raise NotImplementedError
