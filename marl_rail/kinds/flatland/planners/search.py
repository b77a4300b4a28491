"""`policy=search` on a Flatland level: prioritised planning, LNS and replanning after breakdowns.

Trains keep the planned order at each cell, as under the minimum communication policy (MCP) of path finding.
"""

import math
import threading

import numpy as np

from marl_rail.kinds.flatland.planners.cell_order import (
    LINK,
    PASSING,
    Order,
    drop_the_past,
    has_overrun,
    keep_order,
    link,
    list_steps,
    retime,
)
from marl_rail.kinds.flatland.sim.board import open_board
from marl_rail.kinds.flatland.sim.rulebook import Flatland
from marl_rail.kinds.stations.planners.running import leave_out_detours
from marl_rail.kinds.stations.planners.search import ENOUGH_MOVES, SPARE_STEPS, routes_of
from marl_rail.kinds.stations.planners.tables import CALL
from marl_rail.planners.search.annealing import Annealer, SearchBudget
from marl_rail.planners.search.plan import Plan, Problem, empty_plan
from marl_rail.planners.search.planner import LNSPlanner
from marl_rail.planners.search.reservations import FAR
from marl_rail.railway.model import NONE
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED, ON_RAILWAY
from marl_rail.sim.tables import CERTAIN, NEVER, Array, Record, table_of

HASTE = 0.02
CAUTION = 0.2
MARGIN = 30
MISS = 0.3  # the price of a train that does not arrive, beside what Flatland charges, as a share of `max_steps`
FIRST_SHARE = 0.5  # of the budget, for the plan with which the level begins
FIRST_SHARE_IF_CALM = 0.9  # the same where no breakdown is expected
SPARE_STOPS = 0.05  # this share of a level's stops is passed as soon as halting costs more than that
SERVICE = 5.0  # any other stop is passed only if halting would cost so many times as much
WORTHWHILE = 1.0  # a rise in the plan's cost


class Replanner:
    """Plans a level from any state, and gives its actions step by step.

    It reads that state alone, so it knows of a breakdown only once that has begun.
    """

    def __init__(self, simulation: Simulation, budget: SearchBudget, chains: int, stop: threading.Event) -> None:
        with stopwatch() as watch:
            self.simulation = simulation
            self.chains = chains
            self.stop = stop
            self.in_moves = budget.moves is not None
            self.left = float(budget.seconds if budget.moves is None else budget.moves)
            self.credit = 0.0
            self.overhead = 0.0
            self.gradual = bool(simulation.rulebook.rules["gradual"][0])
            self._start_afresh()
        self._spend(watch.seconds)
        self.credit = self.left * (FIRST_SHARE if self._breakdowns_to_come() else FIRST_SHARE_IF_CALM)
        self.seen = self._last_breakdown()
        with stopwatch() as watch:
            self._improve()
        self._spend(watch.seconds)

    def _start_afresh(self) -> None:
        """Make a first plan from the present state."""
        state = self.simulation.state
        self.problem = self._problem()
        self.links = np.zeros(len(self.problem.owners), LINK)
        self._begin_journeys(self.problem.journeys["floor"] + (state.trains["status"] == ON_RAILWAY))
        self._choose_stops()
        self.annealer = Annealer(self.problem, self._standing_still(), self.chains, int(state.clock["stream"][0]))
        self._route_all()
        self._in_order()

    @property
    def _episode(self) -> tuple[Rulebook, Array, Array]:
        return self.simulation.rulebook, self.simulation.memory, self.simulation.scratch

    def _next_look(self) -> int:
        return self.simulation.now + 1 if self.gradual else NEVER

    def play(self) -> None:
        """Play the episode to its end."""
        while not self.simulation.done:
            self._go_on(moving=True)

    def actions(self) -> Array:
        """Return Flatland's actions for the next step."""
        self._go_on(moving=False)
        actions: Array = open_board(self.simulation.rulebook, self.simulation.state).runners["action"].copy()
        return actions

    def _go_on(self, moving: bool) -> None:
        """Plan again if a train has broken down and the budget allows it, and then follow the plan."""
        simulation = self.simulation
        with stopwatch() as watch:
            if self.gradual and has_overrun(*self._episode, self.order):
                self._start_afresh()
            if self._last_breakdown() != self.seen:
                self.seen = self._last_breakdown()
                self.credit += (self.left - self.credit) / (2 + self._breakdowns_to_come())
                if self.credit > self.overhead and not self.stop.is_set():
                    self._replan()
            keep_order(*self._episode, self.order, self._next_look() if moving else simulation.now)
        self._spend(watch.seconds)

    def _spend(self, seconds: float) -> None:
        if not self.in_moves:
            self.left -= seconds
        self.credit = min(self.credit, self.left)

    def _last_breakdown(self) -> int:
        return int(open_board(self.simulation.rulebook, self.simulation.state).header["last_breakdown"][0])

    def _breakdowns_to_come(self) -> float:
        """Return how many more breakdowns the level's rate lets one expect."""
        plan = self.annealer.best
        rules = self.simulation.rulebook.rules[0]
        finishes = plan.steps["left"][plan.ends[plan.ends >= self.problem.journeys["first"]]]
        to_run = np.maximum(0, np.minimum(finishes, rules["time_limit"]) - self.simulation.now)
        return float(to_run.sum() * rules["breakdown_rate"] / CERTAIN)

    def _problem(self) -> Problem:
        rulebook = self.simulation.rulebook
        own = rulebook.own
        rules = rulebook.rules[0]
        weights = own.weights[0]
        trains = self.simulation.state.trains
        moves = own.to_go[trains["destination"], trains["place"]]
        # A moving train that finds its cell taken is charged for a collision, so it avoids one that may break down.
        headway = int(bool(weights["collision"] and (rules["breakdown_rate"] or rules["delay_rate"])))
        problem = routes_of(self.simulation, 2 * np.where(moves < NEVER, moves, 0) + 3 * SPARE_STEPS, headway, 0)
        journeys = problem.journeys
        journeys["due"] = trains["due"] + 1  # it holds its target for the step in which it arrives
        journeys["leaves_at_once"] = True
        for column in ("cell", "top", "stop_end"):
            journeys[column] = own.trains[column]
        limit = rules["time_limit"]
        mean_delay = rules["delay_rate"] / CERTAIN * (rules["delay_min"] + rules["delay_max"]) / 2
        stop_terms = weights["stop_late"], min(SERVICE * _break_even(weights), limit), 1 + round(mean_delay)
        problem.own.terms[0] = 0, HASTE, MARGIN, CAUTION, limit + 1, MISS * limit, *stop_terms
        stops = np.zeros(len(own.stops), CALL)
        for column in CALL.names or ():
            stops[column] = own.stops[column]
        stops_left = own.courses["stops_left"].copy()
        tables = problem.own._replace(distance=own.to_go, stops=stops, stops_left=stops_left, course_at=own.onward)
        return problem._replace(own=tables)

    def _begin_journeys(self, nexts: Array) -> None:
        """Let the journeys begin in the present state, in which `nexts` is each train's next step."""
        rulebook = self.simulation.rulebook
        trains = self.simulation.state.trains
        journeys = self.problem.journeys
        inside = trains["status"] == ON_RAILWAY
        terms = self.problem.own.terms[0]
        moves = self.problem.own.distance[trains["destination"], trains["place"]]
        no_way = (moves == NEVER) | (rulebook.successors[trains["place"], 1] == NONE) | (inside & (moves == 0))
        journeys["first"] = nexts - inside
        journeys["origin"] = trains["place"]
        journeys["destination"] = trains["destination"]
        journeys["progress"] = open_board(rulebook, self.simulation.state).runners["progress"]
        journeys["open"] = np.where(no_way | (trains["status"] == ARRIVED), journeys["last"] + 1, nexts)
        journeys["start"] = np.clip(trains["ready"], self.simulation.now, 2 * terms["horizon"]) + 1
        unpaid = terms["miss"] + terms["haste"] * terms["horizon"] + terms["caution"] * terms["margin"]
        journeys["forfeit"] = np.where(inside, FAR, unpaid + self._cancellations())
        self.offsets = nexts - trains["moves"]

    def _choose_stops(self) -> None:
        """Leave out the stops that are not worth their detour, and say when a late train is to pass one."""
        own = self.simulation.rulebook.own
        max_late = self.problem.own.terms["max_late"][0]
        spare = math.ceil(SPARE_STOPS * len(own.stops))
        self.passing = table_of(PASSING, worth_it_from=_break_even(own.weights[0]), spare=spare, max_late=max_late)
        if len(own.stops):
            leave_out_detours(self.problem, own.courses["rest"].copy(), float(own.weights["stop_not_served"][0]))
            self.simulation.state.trains["destination"] = self.problem.journeys["destination"]

    def _cancellations(self) -> Array:
        """Return what each train is charged if it never enters."""
        own = self.simulation.rulebook.own
        weights = own.weights[0]
        moves = own.to_go[own.trains["target"], self.simulation.state.trains["place"]]
        travel = np.ceil((np.where(moves < NEVER, moves, 0) + 1) * own.trains["cell"] / own.trains["top"])
        not_served = weights["stop_not_served"] * (own.trains["stop_end"] - own.trains["first_stop"])
        penalties = weights["cancellation"] * (travel + weights["cancellation_buffer"]) + not_served
        capped: Array = np.minimum(penalties, weights["cap"])
        return capped

    def _standing_still(self) -> Plan:
        """Return the plan in which no train ever moves."""
        plan = empty_plan(self.problem)
        trains = self.simulation.state.trains
        for train in np.flatnonzero(trains["status"] == ON_RAILWAY):
            plan.ends[train] += 1
            plan.steps[plan.ends[train]] = trains["place"][train], self.simulation.now, FAR, FAR
        return plan

    def _route_all(self) -> None:
        """Route all trains one by one, the fast ones first.

        One that is on the grid may have to wait for others to be routed.
        """
        journeys = self.problem.journeys
        inside = self.simulation.state.trains["status"] == ON_RAILWAY
        pace = journeys["cell"] / journeys["top"]
        travel = pace * self.problem.own.distance[journeys["destination"], journeys["origin"]]
        on_the_grid = np.tile(np.flatnonzero(inside), 4)
        keys = (journeys["due"], pace), ((journeys["due"],) if len(self.problem.own.stops) else (travel, pace))
        self.annealer.route_one_by_one([np.append(on_the_grid, np.lexsort(key)) for key in keys])

    def _in_order(self) -> tuple[Array, Array]:
        """Set `order`. Return the steps in use, by their time of entry, and those times."""
        plan = self.annealer.best
        used, times = np.empty((2, len(plan.steps)), np.int64)
        count = list_steps(self.problem, plan, self.links, used, times)
        times = times[:count]
        by_time = np.argsort(times.astype(np.min_scalar_type(times.max(initial=0))), kind="stable")
        link(self.problem, plan.steps, used[by_time], self.links, np.full(len(self.problem.tracks), NONE))
        self.order = Order(*plan, self.problem.owners, self.links, self.offsets, self.passing)
        return used[by_time], times[by_time]

    def _replan(self) -> None:
        """Bring the plan's times up to date, and search again if that has made it much dearer."""
        with stopwatch() as watch:
            plan = self.annealer.best
            self._begin_journeys(self.offsets + self.simulation.state.trains["moves"])
            drop_the_past(self.problem, plan)
            before = self.problem.cost_of(plan) - self.problem.min_cost(plan)
            retime(self.problem, plan, self.links, *self._in_order())
            worthwhile = self.problem.cost_of(plan) - self.problem.min_cost(plan) >= before + WORTHWHILE
            if worthwhile:
                self.annealer.start_from_best()
        self.overhead = 0.0 if self.in_moves else 2 * watch.seconds
        if worthwhile:
            self.credit -= self.overhead
            self._improve()

    def _improve(self) -> None:
        journeys = self.problem.journeys
        enough = 1 + ENOUGH_MOVES * int(np.count_nonzero(journeys["open"] <= journeys["last"])) ** 2
        self.annealer.run(SearchBudget(self.credit, int(self.credit) if self.in_moves else None, enough), self.stop)
        if self.in_moves:
            self.left -= self.credit
        self.credit = 0.0
        self._in_order()


def _break_even(weights: Record) -> float:
    """Return the lateness at which serving a stop costs as much as passing it."""
    return float(min(FAR, weights["stop_not_served"] / weights["stop_late"])) if weights["stop_late"] else FAR


class LevelSearch(LNSPlanner):
    """Plans a Flatland level, and plans again when trains break down."""

    rulebooks = (Flatland,)
    default_seconds = 5.0

    def plan(self, simulation: Simulation, stop: threading.Event) -> None:
        self.replanner(simulation, stop).play()

    def replanner(self, simulation: Simulation, stop: threading.Event) -> Replanner:
        """Return what gives the actions of the episode, step by step."""
        return Replanner(simulation, self.budget, self.chains, stop)
