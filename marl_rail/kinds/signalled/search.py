"""`policy=search` on a signalled railway: the search of DISPLIB problems, from the plan of first come, first served."""

import threading

import numpy as np

from marl_rail.kinds.displib.planners.annealing import OrderAnnealer
from marl_rail.kinds.displib.planners.search import OrderSearch
from marl_rail.kinds.signalled.sim.rulebook import Signalled
from marl_rail.planners.episode_policy import undisturbed_copy
from marl_rail.planners.rules import finish_safely
from marl_rail.planners.search.planner import DEFAULT_SECONDS
from marl_rail.railway.model import NONE
from marl_rail.sim.action_spaces import MOVES
from marl_rail.sim.registry import Rulebooks
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import NOT_STARTED


class SignalledSearch(OrderSearch):
    """Chooses the routes and the order of the trains on each section, for the least delay and energy."""

    rulebooks: Rulebooks = (Signalled,)
    default_seconds = DEFAULT_SECONDS

    def find_first_plan(
        self, annealer: OrderAnnealer, known: Simulation, seconds: float, stop: threading.Event
    ) -> None:
        """Fitting the trains in one by one is the second choice, since it fails where they wait for each other."""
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
        if played.outcome != "solved" or not annealer.take_orders(passages["place"].copy(), previous):
            annealer.find_first_plan(seconds, stop)
