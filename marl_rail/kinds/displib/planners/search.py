"""`policy=search` on a DISPLIB problem: a first plan by prioritised planning, then LNS with simulated annealing."""

import math
import threading

import numpy as np

from marl_rail.errors import NoScheduleError
from marl_rail.kinds.displib.planners.annealing import OrderAnnealer
from marl_rail.kinds.displib.planners.following import carry_out, rules_of, what_remains
from marl_rail.kinds.displib.planners.replanning import DelayReplanner
from marl_rail.kinds.displib.sim.operations import costs_alone
from marl_rail.kinds.displib.sim.rulebook import Displib, ProblemReader
from marl_rail.planners.episode_policy import undisturbed_copy
from marl_rail.planners.rules import finish_safely
from marl_rail.planners.search.annealing import SearchBudget
from marl_rail.planners.search.planner import LNSPlanner, note_bound, seed_of
from marl_rail.railway.model import NONE
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.action_spaces import MOVES
from marl_rail.sim.registry import Rulebooks
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import NOT_STARTED


def take_plan_of_first_come(annealer: OrderAnnealer, known: Simulation) -> bool:
    """Give the annealer the routes and orders with which `first_come` finishes the episode. Tell whether it does."""
    played = undisturbed_copy(known)
    played.set_actions(MOVES)
    played.set_in_turn(True)
    finish_safely(played)
    passages = played.passages()
    trains = known.state.trains
    latest = np.where(trains["status"] == NOT_STARTED, NONE, trains["place"])
    previous = np.full(len(known.rulebook.own.operations), NONE)
    for train, operation in passages[["train", "place"]].tolist():
        previous[operation] = latest[train]
        latest[train] = operation
    return played.outcome == "solved" and annealer.take_orders(passages["place"].copy(), previous)


class OrderSearch(LNSPlanner):
    """Chooses the routes of a DISPLIB problem, and the order of the trains on each resource."""

    rulebooks: Rulebooks = (Displib,)
    default_seconds = 30.0  # with reading and the report, the largest problems then take well under a minute

    def plan(self, simulation: Simulation, stop: threading.Event) -> None:
        reader = simulation.rulebook.reader
        assert isinstance(reader, ProblemReader)
        paid = int(simulation.state.trains["delay"].sum())
        bound = paid + float(costs_alone(what_remains(simulation)).sum())  # of the true delays, so only for the result
        if simulation.rulebook.rules["shift"][0] or reader.disturbances_to_come(simulation.state):
            self._plan_as_delays_show(simulation, stop)
        else:
            self._plan_once(simulation, stop)
        note_bound(simulation, reader.cost_of(bound))

    def find_first_plan(
        self, annealer: OrderAnnealer, known: Simulation, seconds: float, stop: threading.Event
    ) -> None:
        """Give the annealer a plan for what remains of the episode `known`, or raise NoScheduleError."""
        try:
            annealer.find_first_plan(0, stop)  # with the least number of tries
        except NoScheduleError:  # as is likely once trains wait for each other
            if not take_plan_of_first_come(annealer, known):
                annealer.find_first_plan(seconds, stop)

    def _plan_as_delays_show(self, simulation: Simulation, stop: threading.Event) -> None:
        annealer = OrderAnnealer(rules_of(simulation), self.chains, seed_of(simulation))
        DelayReplanner(simulation, annealer, self.find_first_plan, self.budget, stop).play()

    def _plan_once(self, simulation: Simulation, stop: threading.Event) -> None:
        seconds = self.budget.seconds
        moves = self.search.iterations
        with stopwatch() as watch:
            annealer = OrderAnnealer(what_remains(simulation), self.chains, seed_of(simulation))
            self.find_first_plan(annealer, simulation, seconds if moves is None else math.inf, stop)
        annealer.run_with_progress_bar(SearchBudget(seconds - watch.seconds, moves, annealer.enough), stop)
        carry_out(simulation, annealer.best)
