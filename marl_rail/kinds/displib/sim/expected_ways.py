"""In a problem, a train is expected on the quickest of its ways that is free, with the delay that it has shown."""

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.displib.sim.holding import operation_of, other_holder, released_at
from marl_rail.kinds.displib.sim.known_delays import shown_delay, shown_ready
from marl_rail.kinds.displib.sim.operations import earliest_start, first_way_opens, uses_of, way_on, ways_from
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.railway.model import NONE
from marl_rail.sim.precedence.ways import WayRequest, is_contested, is_wanted
from marl_rail.sim.state import WAIT, State
from marl_rail.sim.tables import NEVER

CONTESTED = 1  # these add up to the grade of a way, and the lowest grade is the most likely
HELD = 2


@inline
def likely_way(rulebook: OperationRules, state: State, request: WayRequest, here: int) -> int:
    """Return the train's likely operation after `here`, or NONE at its end."""
    chosen = NONE
    best = (NEVER, 0)
    for action in ways_from(rulebook, here):
        way = way_on(rulebook, request.train, here, action)
        grade = 0 if other_holder(rulebook, state, request.train, way) == NONE else HELD
        for use in uses_of(rulebook, way):
            if is_contested(request, rulebook.own.uses[use].resource):
                grade |= CONTESTED
        rank = (grade, -rulebook.own.operations[way].knee)
        if rank < best:
            chosen = way
            best = rank
    return chosen


@inline
def _tracks_beside(rulebook: OperationRules, state: State, operation: int) -> tuple[int, int]:
    """Return how many routes run side by side at the operation, and how many of them are free where they part."""
    fork = rulebook.own.operations[operation].fork
    if fork == NONE:
        return 1, int(other_holder(rulebook, state, NONE, operation) == NONE)
    free = 0
    for action in ways_from(rulebook, fork):
        free += other_holder(rulebook, state, NONE, rulebook.successors[fork, action]) == NONE
    return rulebook.own.operations[fork].ways, free


@inline
def _write_operation(
    rulebook: OperationRules, state: State, request: WayRequest, count: int, operation: int, times: tuple[int, int, int]
) -> int:
    """Write a stay for each resource of the operation, and return the new count.

    `times` holds the stretch, and the ticks at which the operation starts and ends.
    """
    stretch, entered, left = times
    row = rulebook.own.operations[operation]
    tracks, spare_tracks = _tracks_beside(rulebook, state, operation)
    for use in uses_of(rulebook, operation):
        if count == len(request.stays):
            break
        stay = request.stays[count]
        stay.resource = rulebook.own.uses[use].resource
        stay.is_beside = False
        stay.stretch = stretch
        stay.entered = entered
        stay.freed = left + rulebook.own.uses[use].release
        stay.duration = min(row.duration, rulebook.rules[0].longest_run) if stretch and use == row.first_use else 0
        stay.slack = row.knee - entered if stretch and row.slope else NEVER
        stay.tracks = tracks
        stay.spare_tracks = spare_tracks
        count += 1
    return count


@inline
def _write_beside(rulebook: OperationRules, request: WayRequest, count: int, operation: int) -> int:
    """Repeat the last stay for each resource of the routes that part where the operation's does. Return the count."""
    fork = rulebook.own.operations[operation].fork
    if fork == NONE or not (count and request.lists_beside):
        return count
    last = count - 1
    for action in ways_from(rulebook, fork):
        beside = rulebook.successors[fork, action]
        while beside != NONE and beside != operation and rulebook.own.operations[beside].fork == fork:
            for use in uses_of(rulebook, beside):
                if 2 * count < len(request.stays):  # the rest is kept for the train's own way
                    request.stays[count] = request.stays[last]
                    request.stays[count].resource = rulebook.own.uses[use].resource
                    request.stays[count].duration = 0
                    request.stays[count].is_beside = True
                    count += 1
            beside = rulebook.successors[beside, 1]
    return count


@inner
def expected_way(rulebook: OperationRules, state: State, request: WayRequest) -> int:
    """Write the stays of the train's operations. A stretch ends where routes part or rejoin."""
    train = request.train
    shift = shown_delay(rulebook, state, train)
    here = operation_of(state, train)
    count = 0
    if here != NONE:
        count = _write_operation(rulebook, state, request, 0, here, (0, state.clock[0].now, request.departs))
        count = _write_beside(rulebook, request, count, here)
    if request.action == WAIT:
        operation = likely_way(rulebook, state, request, here)
    else:
        operation = way_on(rulebook, train, here, request.action)
    left = request.departs
    stretch = 0
    fork = NONE
    while operation != NONE:
        row = rulebook.own.operations[operation]
        begins_stretch = row.first_use < row.end_use and (stretch == 0 or row.fork != fork)
        if begins_stretch:
            stretch += 1
            fork = row.fork
        entered = max(left, earliest_start(rulebook, operation, shift))
        if not is_wanted(request, count, stretch, entered):
            break
        left = max(entered + row.duration, first_way_opens(rulebook, operation, shift))
        count = _write_operation(rulebook, state, request, count, operation, (stretch, entered, left))
        if begins_stretch:
            count = _write_beside(rulebook, request, count, operation)
        operation = likely_way(rulebook, state, request, operation)
    return count


@inline
def _opens(rulebook: OperationRules, state: State, train: int, operation: int) -> int:
    """Return when the train can expect to start the operation, or NEVER if a train that stands still is in its way."""
    time = released_at(rulebook, state, train, operation)
    for use in uses_of(rulebook, operation):
        holder = state.tracks[rulebook.own.uses[use].resource].train
        if holder not in (NONE, train):
            leaves = shown_ready(rulebook, state, holder)
            time = max(time, leaves + rulebook.own.uses[use].release if leaves > state.clock[0].now else NEVER)
    return rulebook.next_start(state, train, time)


@inner
def known_ready(rulebook: OperationRules, state: State, train: int) -> int:
    """Return when the train is ready or, if it is only following another, when a way is expected to open.

    Release times are long, so most trains of a convoy wait for the one ahead. They must still count as rivals.
    """
    ready = shown_ready(rulebook, state, train)
    if ready > state.clock[0].now:
        return ready
    opens = NEVER
    for action in rulebook.actions_of(state, train):
        opens = min(opens, _opens(rulebook, state, train, rulebook.target_of(state, train, action)))
    return opens if state.clock[0].now < opens < NEVER else ready


@inline
def stakes(rulebook: OperationRules, state: State, train: int) -> tuple[float, int, int]:
    """Return what the train pays for each second that it is late, 1 for its stops, and its slack on its best way."""
    shift = shown_delay(rulebook, state, train)
    departs = max(state.clock[0].now, rulebook.known_ready(state, train))
    slope = 0
    slack = -NEVER
    for action in rulebook.actions_of(state, train):
        way = rulebook.target_of(state, train, action)
        slope = max(slope, rulebook.own.operations[way].slope)
        slack = max(slack, rulebook.own.operations[way].knee - max(departs, earliest_start(rulebook, way, shift)))
    return float(slope), 1, slack
