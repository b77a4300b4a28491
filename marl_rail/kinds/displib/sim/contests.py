"""A contest says whom a move would hold up, and what giving way would cost.

All trains are forecast to run unhindered.
"""

from typing import NamedTuple

from marl_rail._compile.by_reference import address_of
from marl_rail._compile.jit import in_callers_frame, inline, inner
from marl_rail._compile.views import view
from marl_rail.kinds.displib.sim.groups import member_rows
from marl_rail.kinds.displib.sim.holding import operation_of, other_holder
from marl_rail.kinds.displib.sim.operations import (
    earliest_start,
    first_way_opens,
    min_charge,
    share_a_resource,
    uses_of,
    way_on,
    ways_from,
)
from marl_rail.railway.model import NONE
from marl_rail.sim.forecast import free_from
from marl_rail.sim.state import ARRIVED, State
from marl_rail.sim.tables import NEVER, Array, Record, Tables, record

# A move commits a train to a run of operations, up to the next one at which it can be passed.
HOLD = record("operation", "entered", "freed")
CONTEST = record(
    *("train", "arrival"),  # the rival, and when it would first want a resource of the run
    *("delay", "cost", "slack"),  # to the rival if the train goes, and the seconds that it has to spare
    *("own_delay", "own_cost"),  # to the train if it gives way
    "operation",  # of the rival, at which it comes
    *("opposes", "hindered"),  # the latter if a third train now stands in its way there
    "needs_its_place",  # the rival has no way past where the train stands
)
MAX_RUN = 8  # operations
MAX_DISTANCE = 40  # operations for which a rival is followed
MAX_CONTESTS = 4
PATIENCE = 900  # seconds
RUN_WORDS = MAX_RUN * HOLD.itemsize // 8
ROOM_WORDS = RUN_WORDS + (MAX_CONTESTS + 1) * CONTEST.itemsize // 8


class Contests(NamedTuple):
    """Views of the working space in which contests are found."""

    run: Array  # HOLD
    found: Array  # CONTEST, the soonest first; the last is working space


@inline
def _leaving(rulebook: Tables, state: State, train: int, operation: int, entered: int) -> int:
    """Return when the train could leave an operation that it starts at the tick `entered`."""
    opens = first_way_opens(rulebook, operation, state.trains[train].shift)
    return max(opens, int(entered + rulebook.own.operations[operation].duration))


@inline
def _longest_release(rulebook: Tables, operation: int) -> int:
    longest = 0
    for use in uses_of(rulebook, operation):
        longest = max(longest, rulebook.own.uses[use].release)
    return longest


@inline
def leads_to(rulebook: Tables, train: int, here: int, operation: int) -> bool:
    """Tell whether a way on from `here` takes a resource of that operation, which is another train's."""
    found = False
    for action in ways_from(rulebook, here):
        found = found or share_a_resource(rulebook, way_on(rulebook, train, here, action), operation)
    return found


@inline
def _fill_run(rulebook: Tables, state: State, train: int, operation: int, run: Array) -> int:
    """Write the holds to which starting the operation commits the train, and return how many there are."""
    time = state.clock[0].now
    length = 0
    while True:
        hold = run[length]
        row = rulebook.own.operations[operation]
        length = length + 1
        hold.operation = operation
        hold.entered = time
        time = _leaving(rulebook, state, train, operation, time)
        hold.freed = time + _longest_release(rulebook, operation)
        if length == len(run) or row.ways != 1 or row.fork != NONE:
            return length
        operation = rulebook.successors[operation, 1]


@inline
def likely_way(rulebook: Tables, state: State, rival: int, here: int, taken: int) -> int:
    """Return the rival's likely operation after `here`, or NONE at its end.

    It prefers one that keeps off the operation `taken`, then a free one, then a quick one.
    """
    chosen = NONE
    best = (3, 0)
    for action in ways_from(rulebook, here):
        way = way_on(rulebook, rival, here, action)
        held = int(other_holder(rulebook, state, rival, way) != NONE)
        rank = (2 if share_a_resource(rulebook, way, taken) else held, -rulebook.own.operations[way].knee)
        if rank < best:
            chosen = way
            best = rank
    return chosen


@inline
def _cost_of_delay(operation: Record, time: int, delay: int) -> int:
    return min_charge(operation, time + delay) - min_charge(operation, time)


@inline
def _begin_contest(found: Record, rival: int) -> None:
    found.train = rival
    found.arrival = NEVER
    found.delay = 0
    found.cost = 0
    found.own_delay = 0
    found.opposes = 0
    found.hindered = 0
    found.needs_its_place = 0


@inline
def _add_clash(rulebook: Tables, hold: Record, operation: int, entered: int, left: int, found: Record) -> None:
    """Raise the contest's delays for a rival's operation, from `entered` to `left`, that clashes with the hold."""
    delay = hold.freed - entered
    found.delay = max(found.delay, delay)
    found.cost = max(found.cost, _cost_of_delay(rulebook.own.operations[operation], entered, delay))
    found.own_delay = max(found.own_delay, left + _longest_release(rulebook, operation) - hold.entered)


@inline
def _contest(rulebook: Tables, state: State, train: int, rival: int, run: Array, found: Record) -> bool:
    """Follow the rival's likely way, describe in `found` how it meets the train's run, and tell if it is delayed."""
    here = operation_of(state, rival)
    time = free_from(state, rival)
    own_place = operation_of(state, train)
    _begin_contest(found, rival)
    first = NONE  # the hold that it comes to first
    for _ in range(MAX_DISTANCE):
        avoided = run[0].operation if first == NONE else max(0, own_place)
        here = likely_way(rulebook, state, rival, here, avoided)
        if here == NONE:
            break
        entered = max(time, earliest_start(rulebook, here, state.trains[rival].shift))
        time = _leaving(rulebook, state, rival, here, entered)

        meets = False
        for hold in range(len(run)):
            if share_a_resource(rulebook, here, run[hold].operation):
                meets = True
                if first == NONE:
                    first = hold
                    found.arrival = entered
                    found.slack = rulebook.own.operations[here].knee - entered
                    found.operation = here
                if hold < first or (own_place != NONE and leads_to(rulebook, rival, here, own_place)):
                    found.opposes = 1
                _add_clash(rulebook, run[hold], here, entered, time, found)

        if first == NONE and other_holder(rulebook, state, rival, here) not in (NONE, train):
            found.hindered = 1
        no_track_beside = rulebook.own.operations[here].fork == NONE
        if no_track_beside and own_place != NONE and share_a_resource(rulebook, here, own_place):
            found.needs_its_place = 1
        if not meets and (first != NONE or time >= run[len(run) - 1].freed):
            break
    found.own_cost = _cost_of_delay(rulebook.own.operations[run[0].operation], run[0].entered, found.own_delay)
    return bool(found.delay > 0)


@in_callers_frame
def open_contests(state: State) -> Contests:
    """Return views of the state's room for contests, which last as long as the calling function."""
    start = len(state.scratch) - ROOM_WORDS
    run = view(state.scratch, start, start + RUN_WORDS, HOLD)
    return address_of(Contests(run, view(state.scratch, start + RUN_WORDS, len(state.scratch), CONTEST)))


@inner
def find_contests(rulebook: Tables, state: State, train: int, operation: int) -> int:
    """Count the trains that this one would delay by starting `operation` now, and list them in `Contests.found`.

    So that none waits for ever, a train that is giving way is nobody's rival, and after a while has no rivals itself.
    """
    if state.clock[0].now - state.trains[train].gave_way >= PATIENCE:
        return 0
    room = open_contests(state)
    count = 0
    run = room.run[: _fill_run(rulebook, state, train, operation, room.run)]
    contests = room.found
    for row in member_rows(rulebook, rulebook.own.group_of[train]):
        rival = rulebook.own.members[row]
        train_state = state.trains[rival]
        near = rival != train and train_state.status != ARRIVED and train_state.gave_way == NEVER
        near = near and train_state.ready < run[len(run) - 1].freed
        if near and _contest(rulebook, state, train, rival, run, contests[MAX_CONTESTS]):
            slot = count
            while slot and contests[slot - 1].arrival > contests[MAX_CONTESTS].arrival:
                if slot < MAX_CONTESTS:
                    contests[slot] = contests[slot - 1]
                slot -= 1
            contests[slot] = contests[MAX_CONTESTS]
            count = min(count + 1, MAX_CONTESTS)
    return count


@inline
def is_routine(rulebook: Tables, state: State, train: int, operation: int) -> bool:
    """Tell whether starting the operation holds up no train that could go first."""
    routine = True
    contests = open_contests(state).found
    for row in range(find_contests(rulebook, state, train, operation)):
        routine = routine and contests[row].needs_its_place != 0
    return routine
