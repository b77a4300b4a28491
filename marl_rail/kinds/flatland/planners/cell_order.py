"""On a level, trains keep the plan's order in each cell, which cannot deadlock, and go as soon as that lets them."""

from typing import NamedTuple

from marl_rail._compile.by_reference import passed_by_reference
from marl_rail._compile.jit import inline, kernel
from marl_rail.kinds.flatland.sim.board import Board, open_board
from marl_rail.kinds.flatland.sim.calling import steps_late
from marl_rail.kinds.flatland.sim.courses import next_stop
from marl_rail.kinds.flatland.sim.motion import note_when_ready
from marl_rail.kinds.flatland.sim.steering import avoid_collisions, must_run_through, steer
from marl_rail.kinds.flatland.sim.step import move_all
from marl_rail.kinds.stations.planners.running import course_in, progress_after, ready_after, running_time, stop_between
from marl_rail.planners.search.plan import Plan, Problem
from marl_rail.planners.search.reservations import FAR
from marl_rail.railway.model import NONE
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, RUNNING, State, open_state
from marl_rail.sim.tables import Array, Record, record

LINK = record(
    "after",  # the step that comes before it in its cell, or NONE
    *("running", "stop"),  # the minimum stay without a halt, and the stop that is served there or NONE
)
PASSING = record(
    "worth_it_from",  # a halt that is later than this costs more than passing the stop
    "spare",  # so many more stops may be passed for that reason
    "max_late",  # a train that is later than this never halts
)


@passed_by_reference
class Order(NamedTuple):
    """An order is a plan that also tells which train comes before which in each cell."""

    steps: Array
    ends: Array
    owners: Array
    links: Array  # LINK, one for each step
    offsets: Array  # [train] its next step, less the moves that it has made
    passing: Array  # [1] PASSING


@inline
def _next_step(state: State, order: Order, train: int) -> int:
    return int(order.offsets[train] + state.trains[train].moves)


@inline
def _is_first_in_line(state: State, order: Order, step: int) -> bool:
    """Tell whether the train that comes before this step in its cell has entered that cell."""
    before = order.links[step].after
    return bool(before == NONE or _next_step(state, order, order.owners[before]) > before)


@inline
def _next_place(rulebook: Rulebook, state: State, board: Board, order: Order, train: int) -> int:
    """Return the place that the train is to try for, or NONE if it must stay. It enters no sooner than planned."""
    step = _next_step(state, order, train)
    now = state.clock[0].now
    if step > order.ends[train] or board.runners[train].must_halt or now < board.runners[train].not_before:
        return NONE
    if state.trains[train].status != ON_RAILWAY and now + 1 < order.steps[step].entered:
        return NONE
    place = int(order.steps[step].stay)
    if step < order.ends[train] and must_run_through(rulebook, state, train, place):
        beyond = rulebook.places[order.steps[step + 1].stay].resource
        if state.tracks[beyond].train != NONE or not _is_first_in_line(state, order, step + 1):
            return NONE
    return place if _is_first_in_line(state, order, step) else NONE


@inline
def _pass_if_too_late(rulebook: Rulebook, state: State, board: Board, passing: Record, train: int) -> None:
    stop = next_stop(rulebook, train, state.trains[train].destination) - 1
    late = steps_late(rulebook, board, train, stop)
    if late > (passing.worth_it_from if passing.spare > 0 else passing.max_late):
        passing.spare -= 1
        board.runners[train].must_halt = False
        note_when_ready(rulebook, state, board, train)


@inline
def _steer_all(rulebook: Rulebook, state: State, order: Order) -> None:
    board = open_board(rulebook, state)
    for train in range(len(state.trains)):
        if state.trains[train].status == ARRIVED:
            continue
        if board.runners[train].must_halt:
            _pass_if_too_late(rulebook, state, board, order.passing[0], train)
        steer(rulebook, state, board, train, _next_place(rulebook, state, board, order, train))
    avoid_collisions(rulebook, state)


@kernel
def keep_order(rulebook: Rulebook, memory: Array, scratch: Array, order: Order, until: int) -> None:
    """Set the actions of the next step. Make steps until the tick `until`, or until a train breaks down."""
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    _steer_all(rulebook, state, order)
    while clock.outcome == RUNNING and clock.now < until:
        move_all(rulebook, state)
        if clock.now == until or open_board(rulebook, state).header[0].last_breakdown == clock.now:
            return
        _steer_all(rulebook, state, order)


@kernel
def has_overrun(rulebook: Rulebook, memory: Array, scratch: Array, order: Order) -> bool:
    """Tell whether a train that could not brake in time has left its route, or has entered a cell out of turn."""
    state = open_state(rulebook, memory, scratch)
    for train in range(len(state.trains)):
        if state.trains[train].status == ON_RAILWAY:
            step = _next_step(state, order, train) - 1
            if step > order.ends[train] or order.steps[step].stay != state.trains[train].place:
                return True
            if not _is_first_in_line(state, order, step):
                return True
    return False


@kernel
def drop_the_past(problem: Problem, plan: Plan) -> None:
    """Take the steps that trains have made out of the plan, and all of those that have arrived."""
    for train, journey in enumerate(problem.journeys):
        step = journey.first - 1
        while step >= journey.floor and plan.steps[step].stay != NONE:
            plan.steps[step].stay = NONE
            step -= 1
        if journey.open > journey.first and plan.ends[train] >= journey.first:
            plan.steps[journey.first].entered = 0


@kernel
def list_steps(problem: Problem, plan: Plan, links: Array, used: Array, times: Array) -> int:
    """Write the steps in use with their times of entry, and return their number. Note the minimum stay of each."""
    count = 0
    for train, journey in enumerate(problem.journeys):
        course = journey.destination
        progress = journey.progress
        for step in range(journey.first, plan.ends[train] + 1):
            place = plan.steps[step].stay
            onward = course_in(problem, course, place)
            links[step].running = running_time(problem, journey, onward, place, progress)
            links[step].stop = stop_between(problem, journey, course, onward)
            course = onward
            progress = progress_after(journey, progress)
            used[count] = step
            times[count] = plan.steps[step].entered
            count += 1
    return count


@kernel
def link(problem: Problem, steps: Array, by_time: Array, links: Array, latest: Array) -> None:
    """Note for each step the one that comes before it in its cell."""
    for step in by_time:
        cell = problem.stays[steps[step].stay].resource
        links[step].after = latest[cell]
        latest[cell] = step


@inline
def _raise_entry(problem: Problem, plan: Plan, links: Array, step: int) -> bool:
    """Put the step's entry off until its train and its cell are ready, and tell whether that has changed it."""
    train = problem.owners[step]
    planned = plan.steps[step]
    journey = problem.journeys[train]
    if step < journey.open:
        return False
    entered = journey.start
    if step > journey.open:
        entered = ready_after(problem, links[step - 1].stop, plan.steps[step - 1].entered + links[step - 1].running)
    cell_freed = 0 if links[step].after == NONE else plan.steps[links[step].after].freed
    entered = min(FAR - 4, max(entered, planned.entered, cell_freed))
    raised = entered > planned.entered
    planned.entered = entered
    if step > journey.first:
        plan.steps[step - 1].left = entered
        plan.steps[step - 1].freed = entered + problem.headway
    if step == plan.ends[train]:
        planned.left = entered + 1
        planned.freed = planned.left + problem.headway
    return bool(raised)


@kernel
def retime(problem: Problem, plan: Plan, links: Array, by_time: Array, old_times: Array) -> None:
    """Work out the times at which the order lets trains move. Those of one step may be following each other."""
    for step in by_time:
        if step > problem.journeys[problem.owners[step]].first:
            plan.steps[step].entered = 0
            plan.steps[step - 1].freed = 0
    begin = 0
    while begin < len(by_time):
        end = begin
        raised = True
        while end < len(by_time) and old_times[end] == old_times[begin]:
            end += 1
        while raised:
            raised = False
            for step in by_time[begin:end]:
                raised |= _raise_entry(problem, plan, links, step)
            raised &= not problem.headway
        begin = end
