"""Rolling-horizon replanning on a line whose trains break down or run slowly.

The search sees only a window of the near future. It starts from the last plan, repaired by keeping its order and
extended by the `safe` policy. A terminal cost stands for each train's delay beyond the window.
"""

import threading
from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import kernel
from marl_rail.kinds.lines.planners.dispatching import EntryOrder, dispatch, next_legs, reach_safety, take_over
from marl_rail.kinds.lines.planners.problem import (
    SPAN,
    hold_until_closed,
    legs_between,
    plan_of,
    planning_copy,
    problem_of,
)
from marl_rail.kinds.lines.planners.search_moves import unimpeded
from marl_rail.planners.search.annealing import Annealer, SearchBudget
from marl_rail.planners.search.plan import Plan, Problem
from marl_rail.planners.search.planner import seed_of
from marl_rail.planners.search.replanning import ReplanningLoop
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED, NOT_STARTED, ON_RAILWAY
from marl_rail.sim.tables import CERTAIN, NEVER, Array, record, table_of

# Times are in runs: the mean of the least time from one departure to the next.
HORIZON = 12.0
PERIOD = 3.0  # after which it plans again although nothing has gone wrong
GRACE = 2.0  # for which an order is kept once there is no budget to revise it
TYPICAL_WAIT = 2.0  # the terminal cost is linear, and exact for a train that waits at least so long in the window
KEPT_SHARES = 0.75, 0.4, 0.2  # of the window. Its end may hide a deadlock, so less of a plan is kept if need be
SMOOTHING = 0.2  # of the moving average of the moves between two replannings

# A train leaves the window from `leg`, at some time from `early` to `late`. Those are without the train's shift.
EXIT = record("leg", "last_leg", "early", "late")


class Window(NamedTuple):
    """A window is the part of an episode that one search plans."""

    problem: Problem
    plan: Plan  # from which the search starts
    trains: Array  # of each journey
    legs: Array  # of each step


@kernel
def _terminal_slopes(legs: Array, exits: Array, slopes: Array) -> None:
    """Fill `slopes` with the number of departures that each EXIT's delay reaches, in the mean over its times.

    The train runs unimpeded from there, so it makes up as much time as its timetable allows.
    """
    for row in range(len(exits)):
        leaving = exits[row]
        running = -legs[leaving.leg].duration
        rise = 0
        for leg in range(leaving.leg, leaving.last_leg + 1):
            running += legs[leg].duration
            on_time = legs[leg].due - running
            rise += max(0, leaving.late - on_time) - max(0, leaving.early - on_time)
        slopes[row] = rise / (leaving.late - leaving.early)


class RollingHorizon(ReplanningLoop):
    """Plans the near future of a line again whenever a train loses time, and at regular intervals."""

    def __init__(
        self, simulation: Simulation, budget: SearchBudget, chains: int, stop: threading.Event, order: EntryOrder
    ) -> None:
        super().__init__(simulation, budget, chains, stop)
        rulebook = simulation.rulebook
        rules = rulebook.rules[0]
        self.order = order
        self.seeds = np.random.default_rng(seed_of(simulation))
        self.run = max(1.0, rulebook.legs["duration"].sum() / rules["departures"])
        self.moves_left = self._moves_left()
        # The moves from one replanning to the next. This first guess is soon corrected.
        self.gap = min(CERTAIN / (rules["breakdown_rate"] + rules["slow_rate"]), len(rulebook.services))

    def play(self) -> None:
        self.simulation.set_safety(False)  # a caller may have set it, and it would refuse some good plans
        super().play()
        self.simulation.set_safety(False)  # the `safe` policy may have played the end

    def _ticks(self, runs: float) -> int:
        return max(1, round(runs * self.run))

    def _moves_left(self) -> int:
        return int((self.simulation.rulebook.services["last_leg"] + 1 - next_legs(self.simulation)).sum())

    def next_share(self) -> float:
        return float(min(1.0, self.gap / self.moves_left))

    def follow(self) -> None:
        dispatch(self.simulation, self.order, self.simulation.now + self._ticks(PERIOD))
        moves_left = self._moves_left()
        self.gap += SMOOTHING * (self.moves_left - moves_left - self.gap)
        self.moves_left = moves_left

    def repair(self) -> None:
        """Hand over to the `safe` policy soon. An order that is not revised does worse than that."""
        progress = self.order.progress[0]
        progress["expires"] = min(progress["expires"], self.simulation.now + self._ticks(GRACE))

    def replan(self) -> None:
        window = self._window()
        if window is None:
            return
        annealer = Annealer(window.problem, window.plan, self.chains, int(self.seeds.integers(NEVER)))
        self.search(annealer)
        self._adopt(window._replace(plan=annealer.best))

    def _window(self) -> Window | None:
        """Return all that the present order does within the horizon, or None if that leaves nothing to decide."""
        simulation = self.simulation
        ahead = planning_copy(simulation)
        dispatch(ahead, self.order.copy(), simulation.now + self._ticks(HORIZON))
        firsts = self._first_legs()
        lasts = ahead.state.trains["leg"]
        trains = np.flatnonzero(firsts <= lasts)
        if not len(trains):
            return None
        legs = legs_between(firsts[trains], lasts[trains])
        visits = ahead.state.journal[legs]
        origin = int(min(simulation.now, visits["entered"].min()))
        problem = problem_of(simulation, origin, trains, firsts[trains], lasts[trains])
        journeys = problem.journeys
        movable = journeys["open"] <= journeys["last"]
        if not movable.any():
            return None

        # A train leaves the window as soon as it is ready to go on, unless it does not get to move at all.
        states = ahead.state.trains[trains]
        leaves = np.where(movable, states["ready"], np.maximum(states["ready"], ahead.now))
        under_way = states["status"] == ON_RAILWAY
        visits["left"][journeys["last"][under_way]] = leaves[under_way]
        spans = table_of(SPAN, entered=visits["entered"] - origin, left=visits["left"] - origin)
        for row in np.flatnonzero(simulation.rulebook.services["is_closure"][trains]):
            meant = simulation.railway.trains[trains[row]].closes or 0
            hold_until_closed(problem, spans, journeys["first"][row], meant - origin)
        window = Window(problem, plan_of(problem, spans), trains, legs)
        self._add_terminal_costs(window)
        return window

    def _first_legs(self) -> Array:
        """Return each train's first leg that takes track from now on. One that it has left does so for the headway."""
        simulation = self.simulation
        states = simulation.state.trains
        origins = simulation.rulebook.services["first_leg"]
        left = simulation.state.journal["left"]
        firsts = np.where(states["status"] == NOT_STARTED, origins, states["leg"] + (states["status"] == ARRIVED))
        while True:
            earlier = (firsts > origins) & (left[firsts - 1] + simulation.railway.rules.headway > simulation.now)
            if not earlier.any():
                return firsts
            firsts -= earlier

    def _add_terminal_costs(self, window: Window) -> None:
        """Let each train's last step in the window carry the weight of all departures that its delay would reach."""
        problem = window.problem
        trains = window.trains
        rulebook = self.simulation.rulebook
        ends = problem.journeys["last"]
        services = rulebook.services[trains]
        alone = unimpeded(problem, window.plan.steps)["left"][ends]
        planned = np.maximum(window.plan.steps["left"][ends], alone + self._ticks(TYPICAL_WAIT))
        offset = problem.origin - self.simulation.state.trains["shift"][trains]
        legs = window.legs[ends]
        exits = table_of(EXIT, leg=legs, last_leg=services["last_leg"], early=alone + offset, late=planned + offset)
        slopes = np.zeros(len(trains))
        _terminal_slopes(rulebook.legs, exits, slopes)
        goes_on = legs < services["last_leg"]
        weights = slopes / services["priority"] / rulebook.rules[0]["departures"]
        problem.stays["weight"][ends[goes_on]] = weights[goes_on]
        problem.stays["due"][ends[goes_on]] = alone[goes_on]

    def _adopt(self, window: Window) -> None:
        """Take the order of the window's plan, as far as it leads to a safe state. Failing that, keep the old one."""
        simulation = self.simulation
        problem = window.problem
        to_come = window.legs >= next_legs(simulation)[window.trains][problem.owners]
        times = window.plan.steps["entered"][to_come] + problem.origin
        proposed = EntryOrder.of(simulation, window.legs[to_come], times, NEVER)
        for share in KEPT_SHARES:
            expires = simulation.now + self._ticks(share * HORIZON)
            ahead = planning_copy(simulation)
            take_over(ahead)
            dispatch(ahead, proposed.copy(), expires)
            if reach_safety(ahead, expires + self._ticks(HORIZON)):
                self.order = EntryOrder.between(simulation, ahead, expires)
                take_over(simulation)
                return
