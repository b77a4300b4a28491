"""`policy=search` on a DISPLIB problem."""

import math
import threading

from marl_rail.kinds.displib.planners import following
from marl_rail.kinds.displib.planners.annealing import OrderAnnealer
from marl_rail.kinds.displib.sim.rulebook import Displib
from marl_rail.planners.search.annealing import SearchBudget
from marl_rail.planners.search.planner import LNSPlanner, note_bound, seed_of
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.simulation import Simulation


class OrderSearch(LNSPlanner):
    """Chooses the routes of a DISPLIB problem, and the order of the trains on each resource."""

    rulebooks = (Displib,)
    default_seconds = 30.0  # with reading and the report, the largest problems then take well under a minute

    def plan(self, simulation: Simulation, stop: threading.Event) -> None:
        seconds = self.budget.seconds
        moves = self.search.iterations
        paid = int(simulation.state.trains["delay"].sum())
        with stopwatch() as watch:
            annealer = OrderAnnealer(following.what_remains(simulation), self.chains, seed_of(simulation))
            annealer.find_first_plan(seconds if moves is None else math.inf, stop)
        annealer.run_with_progress_bar(SearchBudget(seconds - watch.seconds, moves, annealer.enough), stop)
        following.carry_out(simulation, annealer.best)
        note_bound(simulation, paid + annealer.min_cost())
