"""This is the search on a Flatland level.

Trains keep the planned order at each cell, and a breakdown may change the plan.
"""

import threading
from typing import NamedTuple

import numpy as np

from marl_rail._compile.by_reference import passed_by_reference
from marl_rail._compile.jit import inline, kernel
from marl_rail.planners.search.annealing import Annealer, Budget
from marl_rail.planners.search.plan import Plan, Problem, empty_plan
from marl_rail.planners.search.reservations import FAR
from marl_rail.planners.search.stations import SPARE_STEPS, routes_of
from marl_rail.railway.model import NONE
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.rulebooks.flatland.board import open_board
from marl_rail.sim.rulebooks.flatland.step import move_all, steer
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, RUNNING, State, open_state
from marl_rail.sim.tables import CERTAIN, NEVER, Array

HASTE = 0.02
CAUTION = 0.2
MARGIN = 30
MISS = 0.3  # the price of a train that does not arrive, beside what Flatland charges, as a share of `max_steps`
FIRST_SHARE = 0.5  # of the budget, for the plan with which the level begins
FIRST_SHARE_IF_CALM = 0.9  # the same where no breakdown is expected
WORTHWHILE = 1.0  # a rise in the plan's cost
ENOUGH_MOVES = 100  # times the square of the number of trains


@passed_by_reference
class Order(NamedTuple):
    """An order is a plan that also tells which train comes before which in each cell."""

    steps: Array
    ends: Array
    owners: Array
    after: Array  # [step] the one that comes before it in its cell, or NONE
    offsets: Array  # [train] its next step, less the moves that it has made


@inline
def _next_place(state: State, order: Order, train: int) -> int:
    """Return the place that the train is to try for, or NONE if it must stay.

    It tries for a cell once the train before it there has entered, and enters the grid no sooner than planned.
    """
    step = order.offsets[train] + state.trains[train].moves
    if step > order.ends[train]:
        return NONE
    if state.trains[train].status != ON_RAILWAY and state.clock[0].now + 1 < order.steps[step].entered:
        return NONE
    before = order.after[step]
    if before != NONE:
        leader = order.owners[before]
        if order.offsets[leader] + state.trains[leader].moves <= before:
            return NONE
    return int(order.steps[step].stay)


@inline
def _steer_all(rulebook: Rulebook, state: State, order: Order) -> None:
    board = open_board(rulebook, state)
    for train in range(len(state.trains)):
        if state.trains[train].status != ARRIVED:
            steer(rulebook, state, board, train, _next_place(state, order, train))


@kernel
def _keep_order(rulebook: Rulebook, memory: Array, scratch: Array, order: Order, moving: bool) -> None:
    """Make steps until a train breaks down. Unless `moving`, only set the actions of the next."""
    state = open_state(rulebook, memory, scratch)
    while state.clock[0].outcome == RUNNING:
        _steer_all(rulebook, state, order)
        if moving:
            move_all(rulebook, state)
        if not moving or open_board(rulebook, state).header[0].last_breakdown == state.clock[0].now:
            return


@kernel
def _link(problem: Problem, steps: Array, by_time: Array, after: Array, latest: Array) -> None:
    """Fill `after` with the step that comes before each one in its cell."""
    for step in by_time:
        cell = problem.stays[steps[step].stay].resource
        after[step] = latest[cell]
        latest[cell] = step


@inline
def _raise_entry(problem: Problem, plan: Plan, after: Array, step: int) -> bool:
    """Put the step's entry off until its train and its cell are ready, and tell whether that has changed it."""
    train = problem.owners[step]
    planned = plan.steps[step]
    journey = problem.journeys[train]
    if step < journey.open:
        return False
    entered = journey.start if step == journey.open else plan.steps[step - 1].entered + journey.pace
    cell_freed = 0 if after[step] == NONE else plan.steps[after[step]].freed
    entered = min(FAR - 2, max(entered, planned.entered, cell_freed))
    raised = entered > planned.entered
    planned.entered = entered
    if step > journey.first:
        plan.steps[step - 1].left = plan.steps[step - 1].freed = entered
    if step == plan.ends[train]:
        planned.left = planned.freed = entered + 1
    return bool(raised)


@kernel
def _retime(problem: Problem, plan: Plan, after: Array, by_time: Array, old_times: Array) -> None:
    """Work out the times at which the order lets trains move.

    Those that moved in one step may be following each other.
    """
    begin = 0
    while begin < len(by_time):
        end = begin
        raised = True
        while end < len(by_time) and old_times[end] == old_times[begin]:
            end += 1
        while raised:
            raised = False
            for step in by_time[begin:end]:
                raised |= _raise_entry(problem, plan, after, step)
        begin = end


class Pilot:
    """A pilot plans a level from any state.

    It reads that state alone, so it knows of a breakdown only once that has begun.
    """

    def __init__(self, simulation: Simulation, budget: Budget, chains: int, stop: threading.Event) -> None:
        with stopwatch() as watch:
            self.simulation = simulation
            self.stop = stop
            self.in_moves = budget.moves is not None
            self.left = float(budget.seconds if budget.moves is None else budget.moves)
            self.credit = 0.0
            self.overhead = 0.0
            self.problem = self._problem()
            self._begin_journeys(self.problem.journeys["floor"] + (simulation.state.trains["status"] == ON_RAILWAY))
            seed = int(simulation.state.clock["stream"][0])
            self.annealer = Annealer(self.problem, self._standing_still(), chains, seed)
            self._route_all()
        self._spend(watch.seconds)
        self.credit = self.left * (FIRST_SHARE if self._breakdowns_to_come() else FIRST_SHARE_IF_CALM)
        self.seen = self._last_breakdown()
        with stopwatch() as watch:
            self._improve()
        self._spend(watch.seconds)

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
            if self._last_breakdown() != self.seen:
                self.seen = self._last_breakdown()
                self.credit += (self.left - self.credit) / (2 + self._breakdowns_to_come())
                if self.credit > self.overhead and not self.stop.is_set():
                    self._replan()
            _keep_order(simulation.rulebook, simulation.memory, simulation.scratch, self.order, moving)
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
        trains = self.simulation.state.trains
        moves = rulebook.distance[trains["destination"], trains["place"]]
        problem = routes_of(self.simulation, 2 * np.where(moves < NEVER, moves, 0) + 3 * SPARE_STEPS, 0, 0)
        # A train holds its target for the step in which it arrives, so it finishes one later.
        problem.journeys["due"] = trains["due"] + 1
        problem.journeys["saved"] = problem.journeys["pace"] - 1
        limit = rulebook.rules[0]["time_limit"]
        problem.terms[0] = 0, HASTE, MARGIN, CAUTION, limit + 1, MISS * limit
        return problem

    def _begin_journeys(self, nexts: Array) -> None:
        """Let the journeys begin in the present state, in which `nexts` is each train's next step."""
        rulebook = self.simulation.rulebook
        trains = self.simulation.state.trains
        journeys = self.problem.journeys
        inside = trains["status"] == ON_RAILWAY
        terms = self.problem.terms[0]
        moves = rulebook.distance[trains["destination"], trains["place"]]
        no_way = (moves == NEVER) | (rulebook.successors[trains["place"], 1] == NONE) | (inside & (moves == 0))
        journeys["first"] = nexts - inside
        journeys["origin"] = trains["place"]
        journeys["open"] = np.where(no_way | (trains["status"] == ARRIVED), journeys["last"] + 1, nexts)
        journeys["start"] = np.clip(trains["ready"], self.simulation.now, 2 * terms["horizon"]) + 1
        unpaid = terms["miss"] + terms["haste"] * terms["horizon"] + terms["caution"] * terms["margin"]
        journeys["forfeit"] = np.where(inside, FAR, unpaid + journeys["pace"] * (np.where(no_way, 0, moves) + 1))
        self.offsets = nexts - trains["moves"]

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
        travel = journeys["pace"] * self.problem.distance[journeys["destination"], journeys["origin"]]
        on_the_grid = np.tile(np.flatnonzero(inside), 4)
        keys = (journeys["due"], journeys["pace"]), (travel, journeys["pace"])
        self.annealer.route_one_by_one([np.append(on_the_grid, np.lexsort(key)) for key in keys])

    def _in_order(self) -> tuple[Array, Array]:
        """Set `order`. Return the steps in use, by their time of entry, and those times."""
        plan = self.annealer.best
        used = np.flatnonzero(plan.steps["stay"] != NONE)
        times = plan.steps["entered"][used]
        by_time = np.argsort(times.astype(np.min_scalar_type(times.max(initial=0))), kind="stable")
        after = np.full(len(plan.steps), NONE)
        _link(self.problem, plan.steps, used[by_time], after, np.full(len(self.problem.tracks), NONE))
        self.order = Order(*plan, self.problem.owners, after, self.offsets)
        return used[by_time], times[by_time]

    def _replan(self) -> None:
        """Bring the plan's times up to date, and search again if that has made it much dearer."""
        with stopwatch() as watch:
            plan = self.annealer.best
            trains = self.simulation.state.trains
            journeys = self.problem.journeys
            steps = plan.steps
            inside = trains["status"] == ON_RAILWAY
            self._begin_journeys(self.offsets + trains["moves"])
            steps["stay"][np.arange(len(steps)) < journeys["first"][self.problem.owners]] = NONE
            steps["entered"][journeys["first"][inside]] = 0
            before = self.problem.cost_of(plan) - self.problem.least_cost(plan)
            by_time, times = self._in_order()
            under_way = by_time[by_time > journeys["first"][self.problem.owners[by_time]]]
            steps["entered"][under_way] = steps["freed"][under_way - 1] = 0
            _retime(self.problem, plan, self.order.after, by_time, times)
            worthwhile = self.problem.cost_of(plan) - self.problem.least_cost(plan) >= before + WORTHWHILE
            if worthwhile:
                self.annealer.start_from_best()
        self.overhead = 0.0 if self.in_moves else 2 * watch.seconds
        if worthwhile:
            self.credit -= self.overhead
            self._improve()

    def _improve(self) -> None:
        journeys = self.problem.journeys
        enough = 1 + ENOUGH_MOVES * int(np.count_nonzero(journeys["open"] <= journeys["last"])) ** 2
        self.annealer.run(Budget(self.credit, int(self.credit) if self.in_moves else None, enough), self.stop)
        if self.in_moves:
            self.left -= self.credit
        self.credit = 0.0
        self._in_order()
