"""The safety mask for free routing: a move is allowed while some order of moves still clears every train.

That order, the witness, is found in an imagined position without time. Trains with a clear run to their destination
are taken off first, which never harms the others. Then the last witness is tried again, and only then is a new one
searched for. The search is exhaustive up to a budget. Beyond it the mask is cautious, but the last witness's own first
move always passes, so there is always a way to finish.
"""

from marl_rail.railway.model import NONE
from marl_rail.sim.chance import scramble
from marl_rail.sim.deadlock import begin_walk, push_unseen
from marl_rail.sim.jit import inline, inner
from marl_rail.sim.state import ON_RAILWAY, SEARCH_BUDGET, VISITED_SLOTS, Scratch, State, open_scratch
from marl_rail.sim.tables import Rail
from marl_rail.sim.track import route_step


@inline
def _put(rail: Rail, scratch: Scratch, train: int, place: int) -> None:
    """Set the train's imagined place; NONE takes it off the railway."""
    marks, old = scratch.marks[0], scratch.spot[train]
    if old != NONE:
        scratch.load[rail.places[old].resource] -= 1
        marks.left -= 1
        marks.position ^= scramble(train, old)
    if place != NONE:
        scratch.load[rail.places[place].resource] += 1
        marks.left += 1
        marks.position ^= scramble(train, place)
    scratch.spot[train] = place


@inline
def _play(rail: Rail, scratch: Scratch, train: int, place: int, choice: int) -> None:
    move = scratch.trial[scratch.marks[0].length]
    scratch.marks[0].length += 1
    move.train, move.place, move.origin, move.choice = train, place, scratch.spot[train], choice
    _put(rail, scratch, train, place)


@inline
def _has_room(rail: Rail, scratch: Scratch, train: int, place: int) -> bool:
    resource = rail.places[place].resource
    own = rail.places[scratch.spot[train]].resource
    return bool(scratch.load[resource] < rail.resources[resource].tracks or resource == own)


@inline
def _imagine(rail: Rail, state: State, scratch: Scratch, mover: int, place: int) -> None:
    marks = scratch.marks[0]
    marks.length = marks.left = marks.position = 0
    for resource in range(len(scratch.load)):
        scratch.load[resource] = 0
    for train in range(len(state.trains)):
        scratch.spot[train] = NONE
        if train == mover or state.trains[train].status == ON_RAILWAY:
            _put(rail, scratch, train, place if train == mover else state.trains[train].place)


@inline
def _has_clear_run(rail: Rail, scratch: Scratch, train: int, destination: int) -> bool:
    height = begin_walk(scratch, scratch.spot[train])
    while height:
        height -= 1
        place = scratch.stack[height]
        if rail.distance[destination, place] == 0:
            return True
        for action in range(1, rail.rules[0].actions):
            successor = route_step(rail, place, destination, action)
            if successor != NONE and _has_room(rail, scratch, train, successor):
                height = push_unseen(scratch, height, successor)
    return False


@inner
def _take_off_clear_runs(rail: Rail, state: State, scratch: Scratch) -> bool:
    """Return whether that empties the railway."""
    marks, before = scratch.marks[0], NONE
    while marks.left and marks.left != before:
        before = marks.left
        for train in range(len(state.trains)):
            if scratch.spot[train] != NONE and _has_clear_run(rail, scratch, train, state.trains[train].destination):
                _play(rail, scratch, train, NONE, NONE)
    return bool(marks.left == 0)


@inline
def _step(rail: Rail, state: State, scratch: Scratch, train: int, action: int) -> int:
    """The place that the action takes the train to in the imagined position, or NONE."""
    if scratch.spot[train] == NONE:
        return NONE
    place = route_step(rail, scratch.spot[train], state.trains[train].destination, action)
    return place if place != NONE and _has_room(rail, scratch, train, place) else NONE


@inline
def _replay(rail: Rail, state: State, scratch: Scratch) -> bool:
    """Follow the last witness, and skip those of its moves that no longer apply."""
    for k in range(state.clock[0].witnessed):
        move = state.witness[k]
        for action in range(1, rail.rules[0].actions):
            if _step(rail, state, scratch, move.train, action) == move.place:
                _play(rail, scratch, move.train, move.place, NONE)
                if _take_off_clear_runs(rail, state, scratch):
                    return True
                break
    return False


@inline
def _first_visit(scratch: Scratch) -> bool:
    marks = scratch.marks[0]
    slot = marks.position % VISITED_SLOTS
    while scratch.visited[slot].search == marks.search:
        if scratch.visited[slot].position == marks.position:
            return False
        slot = (slot + 1) % VISITED_SLOTS
    scratch.visited[slot].search, scratch.visited[slot].position = marks.search, marks.position
    return True


@inline
def _undo(rail: Rail, scratch: Scratch, floor: int) -> int:
    """Take back the last single move, and the clear runs after it. Return its choice, or NONE at the floor."""
    marks = scratch.marks[0]
    while marks.length > floor:
        marks.length -= 1
        move = scratch.trial[marks.length]
        _put(rail, scratch, move.train, move.origin)
        if move.choice != NONE:
            return int(move.choice)
    return NONE


@inline
def _search(rail: Rail, state: State, scratch: Scratch, floor: int) -> bool:
    """Depth first over single moves. A choice numbers a train and one of its actions."""
    marks, ways = scratch.marks[0], rail.rules[0].actions - 1
    marks.search += 1
    tried, budget = NONE, SEARCH_BUDGET
    while budget:
        choice = tried + 1
        too_deep = marks.length + marks.left >= len(scratch.trial)
        if choice == ways * len(state.trains) or too_deep:
            tried = _undo(rail, scratch, floor)
            if tried == NONE:
                return False
            continue
        tried, train = choice, choice // ways
        place = _step(rail, state, scratch, train, 1 + choice % ways)
        if place != NONE:
            _play(rail, scratch, train, place, choice)
            if not _first_visit(scratch):
                _undo(rail, scratch, floor)
            elif _take_off_clear_runs(rail, state, scratch):
                return True
            else:
                tried, budget = NONE, budget - 1
    return False


@inner
def find_witness(rail: Rail, state: State, mover: int, place: int, keep: bool) -> bool:
    """Whether all can finish once `mover` (or NONE) is in `place`. With `keep`, store the witness in the state."""
    scratch = open_scratch(rail, state)
    _imagine(rail, state, scratch, mover, place)
    if not _take_off_clear_runs(rail, state, scratch):
        floor = scratch.marks[0].length
        if not _replay(rail, state, scratch):
            _undo(rail, scratch, floor)
            if not _search(rail, state, scratch, floor):
                return False
    if keep:
        # Clear runs are found again after each move, so only single moves are stored.
        clock = state.clock[0]
        clock.witnessed = 0
        for k in range(scratch.marks[0].length):
            if scratch.trial[k].place != NONE:
                state.witness[clock.witnessed].train = scratch.trial[k].train
                state.witness[clock.witnessed].place = scratch.trial[k].place
                clock.witnessed += 1
    return True
