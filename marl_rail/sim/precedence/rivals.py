"""A move's rivals are the first trains that are expected to need what it takes, before the train has cleared that."""

from marl_rail._compile.by_reference import address_of
from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.events.track import free_tracks
from marl_rail.sim.precedence.ways import WayRequest
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, WAIT, State, WayScratch, open_ways
from marl_rail.sim.tables import NEVER, Array


@inline
def has_chosen_to_wait(state: State, train: int) -> bool:
    """Tell whether the train is giving way to a rival, or waiting for another way."""
    return bool(state.clock[0].now <= state.trains[train].waits_until)


@inline
def expected_departure(rulebook: Rulebook, state: State, train: int) -> int:
    """Return the tick at which the train is expected to make its next move."""
    return int(max(state.clock[0].now, rulebook.known_ready(state, train), state.trains[train].waits_until))


@inner
def _trace(rulebook: Rulebook, state: State, request: WayRequest) -> int:
    """Call the rulebook from one place, so that its method is compiled once."""
    return rulebook.expected_way(state, request)


@inline
def trace_own_way(rulebook: Rulebook, state: State, train: int, action: int, stretches: int, lists_beside: bool) -> int:
    """Write the train's expected way by this action to `WayScratch.own`, and return the number of its stays.

    Its resources stay marked in `own_stay_in` until `forget_own_way` is called.
    """
    ways = open_ways(rulebook, state)
    departs = expected_departure(rulebook, state, train)
    request = address_of(
        WayRequest(ways.own, train, action, departs, NEVER, stretches, ways.own, ways.own_stay_in, lists_beside)
    )
    count = _trace(rulebook, state, request)
    for row in range(count - 1, -1, -1):
        stay = ways.own[row]
        if not (stay.is_beside and ways.own_stay_in[stay.resource]):
            ways.own_stay_in[stay.resource] = row + 1
    return count


@inline
def forget_own_way(ways: WayScratch, count: int) -> None:
    """Take away the marks that `trace_own_way` has left."""
    for row in range(count):
        ways.own_stay_in[ways.own[row].resource] = 0


@inline
def trace_other_way(rulebook: Rulebook, state: State, train: int, until: int) -> int:
    """Write another train's expected way up to the tick `until` to `WayScratch.other`, and return its stays' number."""
    if state.trains[train].status == ARRIVED:
        return 0
    ways = open_ways(rulebook, state)
    departs = expected_departure(rulebook, state, train)
    request = address_of(WayRequest(ways.other, train, WAIT, departs, until, NEVER, ways.own, ways.own_stay_in, False))
    return _trace(rulebook, state, request)


@inline
def run_time(rulebook: Rulebook, stays: Array) -> int:
    """Return the ticks of a train's next run: the longer of its next two stretches, since one may be a short halt."""
    first = 0
    second = 0
    for stay in stays:
        if stay.stretch == 1:
            first += stay.duration
        elif stay.stretch == 2:
            second += stay.duration
    return int(max(first, second, rulebook.rules[0].wait))


@inner
def next_run(rulebook: Rulebook, state: State, train: int) -> int:
    """Return the ticks of the train's next run, on its likely way."""
    ways = open_ways(rulebook, state)
    count = trace_own_way(rulebook, state, train, WAIT, 2, False)
    forget_own_way(ways, count)
    return run_time(rulebook, ways.own[:count])


@inline
def _arrival(rulebook: Rulebook, ways: WayScratch, count: int) -> int:
    """Return when the other train enters the first stretch of the own way, or NEVER if it cannot go first there.

    It cannot if it is there already, or if it needs the only track of a resource that the deciding train holds.
    """
    arrival = NEVER
    for stay in ways.other[:count]:
        row = ways.own_stay_in[stay.resource]
        if not row:
            continue
        if ways.own[row - 1].stretch == 0:
            if rulebook.resources[stay.resource].tracks == 1:
                return NEVER
        elif stay.stretch == 0:
            return NEVER
        else:
            arrival = min(arrival, stay.entered)
    return arrival


@inline
def insert_sorted(trains: Array, count: int, train: int, arrival: int) -> int:
    """Add a RIVAL row to the first `count` of `trains`, the earliest first, and return the new count."""
    slot = count
    while slot and trains[slot - 1].arrival > arrival:
        if slot < len(trains):
            trains[slot] = trains[slot - 1]
        slot -= 1
    if slot < len(trains):
        trains[slot].train = train
        trains[slot].arrival = arrival
    return min(count + 1, len(trains))


@inner
def find_rivals(rulebook: Rulebook, state: State, train: int, action: int) -> int:
    """Write the rivals of a due train's move to `State.rivals`, and return how many there are.

    A train that is held up or has chosen to wait is nobody's rival. So no two trains give way to each other, and a
    train gives way only while another one moves.
    """
    ways = open_ways(rulebook, state)
    now = state.clock[0].now
    own_count = trace_own_way(rulebook, state, train, action, 1, False)
    cleared = now
    room = NEVER
    for stay in ways.own[:own_count]:
        if stay.stretch == 1:
            cleared = max(cleared, stay.freed, now + 1)
            room = min(room, free_tracks(rulebook, state, stay.resource))
    wait_limit = rulebook.wait_limit(state, train)
    contenders = 0
    count = 0
    for other in range(len(state.trains)):
        is_near = state.trains[other].status != ARRIVED and rulebook.known_ready(state, other) < cleared
        if not is_near or other == train or rulebook.services[other].is_closure:
            continue
        # It is followed for twice as long, to see whether it then needs the deciding train's own track.
        arrival = _arrival(rulebook, ways, trace_other_way(rulebook, state, other, 2 * cleared - now))
        if arrival >= cleared:
            continue
        contenders += 1
        if arrival < wait_limit and not (has_chosen_to_wait(state, other) or rulebook.is_held_up(state, other)):
            count = insert_sorted(state.rivals, count, other, arrival)
    forget_own_way(ways, own_count)
    return count if contenders >= room else 0


@inline
def ways_of(rulebook: Rulebook, state: State, train: int) -> int:
    """Return the set of the train's moves that lead anywhere, open or not."""
    ways = 0
    for action in rulebook.actions_of(state, train):
        if rulebook.target_of(state, train, action) != NONE:
            ways |= 1 << action
    return ways
