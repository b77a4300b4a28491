"""A train is expected on its fastest free way, and holds each section from its locking to its release."""

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.displib.sim.expected_ways import likely_way
from marl_rail.kinds.displib.sim.holding import operation_of, other_holder
from marl_rail.kinds.displib.sim.known_delays import shown_delay
from marl_rail.kinds.displib.sim.operations import (
    charge_at,
    earliest_start,
    first_way_opens,
    uses_of,
    way_on,
    ways_from,
)
from marl_rail.kinds.displib.sim.records import open_own
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.kinds.signalled.sim.records import SET_ROUTE
from marl_rail.railway.model import NONE
from marl_rail.sim.forecast import free_from
from marl_rail.sim.precedence.ways import WayRequest, is_wanted
from marl_rail.sim.state import ARRIVED, WAIT, State
from marl_rail.sim.tables import NEVER

LOOK_BACK = 24  # stays among which one that goes on is sought


@inline
def _run_of(rulebook: OperationRules, operation: int) -> int:
    """Return the run that follows the setting of a route. Any other operation stands for itself."""
    return int(rulebook.successors[operation, 1]) if rulebook.own.operations[operation].role == SET_ROUTE else operation


@inline
def _tracks_beside(rulebook: OperationRules, state: State, run: int) -> tuple[int, int]:
    """Return on how many tracks side by side the train could stand after this run, and how many of them are free."""
    fork = rulebook.own.operations[run].fork
    if fork == NONE:
        return 1, int(other_holder(rulebook, state, NONE, run) == NONE)
    free = 0
    for action in ways_from(rulebook, fork):
        free += other_holder(rulebook, state, NONE, _run_of(rulebook, rulebook.successors[fork, action])) == NONE
    return rulebook.own.operations[fork].ways, free


@inline
def _stay_in(request: WayRequest, count: int, resource: int) -> int:
    """Return the row of the train's latest stay in the resource, or NONE."""
    for row in range(count - 1, max(0, count - LOOK_BACK) - 1, -1):
        if request.stays[row].resource == resource and not request.stays[row].is_beside:
            return row
    return NONE


@inline
def _prolong_stays(
    rulebook: OperationRules, request: WayRequest, count: int, operation: int, timing: int, left: int
) -> None:
    """Let the stays in the operation's resources last until it releases them."""
    for use in uses_of(rulebook, operation):
        row = _stay_in(request, count, rulebook.own.uses[use].resource)
        if row != NONE:
            request.stays[row].freed = left + rulebook.release_of(use, timing)


@inline
def _add_stays(
    rulebook: OperationRules, state: State, request: WayRequest, count: int, operation: int, times: tuple[int, int, int]
) -> int:
    """Add a stay for each resource that the operation takes, and return the new count.

    `times` holds the stretch, the tick at which the operation starts, and the seconds of its run.
    """
    stretch, entered, seconds = times
    row = rulebook.own.operations[operation]
    tracks, spare_tracks = _tracks_beside(rulebook, state, _run_of(rulebook, operation))
    for use in uses_of(rulebook, operation):
        resource = rulebook.own.uses[use].resource
        if count < len(request.stays) and _stay_in(request, count, resource) == NONE:
            stay = request.stays[count]
            stay.resource = resource
            stay.is_beside = False
            stay.stretch = stretch
            stay.entered = entered
            stay.freed = entered
            stay.duration = seconds
            stay.slack = row.knee - entered if stretch and row.slope else NEVER
            stay.tracks = tracks
            stay.spare_tracks = spare_tracks
            seconds = 0
            count += 1
    return count


@inline
def _add_beside(rulebook: OperationRules, request: WayRequest, count: int, run: int) -> int:
    """Repeat the last stay for each section on which the train could stand instead. Return the new count."""
    fork = rulebook.own.operations[run].fork
    if fork == NONE or not (count and request.lists_beside):
        return count
    last = count - 1
    for action in ways_from(rulebook, fork):
        for use in uses_of(rulebook, _run_of(rulebook, rulebook.successors[fork, action])):
            resource = rulebook.own.uses[use].resource
            if 2 * count < len(request.stays) and _stay_in(request, count, resource) == NONE:
                request.stays[count] = request.stays[last]
                request.stays[count].resource = resource
                request.stays[count].duration = 0
                request.stays[count].is_beside = True
                count += 1
    return count


@inner
def expected_way(rulebook: OperationRules, state: State, request: WayRequest) -> int:
    """Write a stay for each section. A stretch ends where the train has a choice of routes, or can be passed."""
    train = request.train
    shift = shown_delay(rulebook, state, train)
    here = operation_of(state, train)
    timing = rulebook.timing_of(state.trains[train])
    left = rulebook.next_start(state, train, request.departs)
    is_held = left > open_own(state).stay_ends[train]
    count = 0
    if here != NONE:
        count = _add_stays(rulebook, state, request, 0, here, (0, state.clock[0].now, 0))
        _prolong_stays(rulebook, request, count, here, timing, left)
        count = _add_beside(rulebook, request, count, here)
    if request.action == WAIT:
        operation = likely_way(rulebook, state, request, here)
    else:
        operation = way_on(rulebook, train, here, request.action)
    stretch = 0
    while operation != NONE:
        entered = max(left, earliest_start(rulebook, operation, shift))
        timing = rulebook.timing_after(timing, here, operation, is_held)
        left = max(entered + rulebook.duration_of(operation, timing), first_way_opens(rulebook, operation, shift))
        if rulebook.own.operations[operation].role == SET_ROUTE:
            before = rulebook.own.operations[here]
            stretch += stretch == 0 or before.ways > 1 or before.fork != NONE
            if not is_wanted(request, count, stretch, entered):
                _prolong_stays(rulebook, request, count, operation, timing, left)
                break
            seconds = rulebook.duration_of(_run_of(rulebook, operation), timing)
            count = _add_stays(rulebook, state, request, count, operation, (stretch, entered, seconds))
        _prolong_stays(rulebook, request, count, operation, timing, left)
        if here != NONE and rulebook.own.operations[here].role == SET_ROUTE:
            count = _add_beside(rulebook, request, count, operation)
        is_held = False
        here = operation
        operation = likely_way(rulebook, state, request, here)
    return count


@inner
def forecast_cost(rulebook: OperationRules, state: State, train: int) -> int:
    """Return what the train costs in all, if it takes its fastest way from now on and nothing holds it up."""
    train_state = state.trains[train]
    cost = train_state.delay
    if train_state.status == ARRIVED:
        return int(cost)
    here = operation_of(state, train)
    timing = rulebook.timing_of(train_state)
    time = rulebook.next_start(state, train, free_from(state, train))
    is_held = time > open_own(state).stay_ends[train]
    while here == NONE or rulebook.own.operations[here].ways:
        way = way_on(rulebook, train, here, 1)
        time = max(time, earliest_start(rulebook, way, train_state.shift))
        timing = rulebook.timing_after(timing, here, way, is_held)
        cost += charge_at(rulebook, way, time) + rulebook.running_cost(way, timing)
        time += rulebook.duration_of(way, timing)
        is_held = False
        here = way
    return int(cost)
