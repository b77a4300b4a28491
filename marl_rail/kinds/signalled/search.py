"""`policy=search` on a signalled railway: the search of DISPLIB problems, from the plan of first come, first served."""

import threading

from marl_rail.kinds.displib.planners.annealing import OrderAnnealer
from marl_rail.kinds.displib.planners.search import OrderSearch, take_plan_of_first_come
from marl_rail.kinds.signalled.sim.rulebook import Signalled
from marl_rail.planners.search.planner import DEFAULT_SECONDS
from marl_rail.sim.registry import Rulebooks
from marl_rail.sim.simulation import Simulation


class SignalledSearch(OrderSearch):
    """Chooses the routes and the order of the trains on each section, for the least delay and energy."""

    rulebooks: Rulebooks = (Signalled,)
    default_seconds = DEFAULT_SECONDS

    def find_first_plan(
        self, annealer: OrderAnnealer, known: Simulation, seconds: float, stop: threading.Event
    ) -> None:
        """Fitting the trains in one by one is the second choice, since it fails where they wait for each other."""
        if not take_plan_of_first_come(annealer, known):
            annealer.find_first_plan(seconds, stop)
