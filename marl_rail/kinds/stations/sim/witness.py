"""The safety mask for free routing allows a move while some order of moves still clears every train.

That order, the witness, is a list of runs over free track. Trains with a clear run to their destination are taken off
first, which never harms the others. Then the last witness is tried again, then making way, and among few trains a
search that is exhaustive up to a budget. Where all fail the mask is cautious, but the last witness's own first move
always passes, so there is always a way to finish.
"""

from marl_rail._compile.jit import inline, inner
from marl_rail._compile.views import view, words_in
from marl_rail.kinds.stations.sim.route_clearing import make_way
from marl_rail.kinds.stations.sim.trial_moves import (
    can_run,
    has_room,
    play,
    set_up,
    take_off_clear_runs,
    trial_is_full,
    undo,
)
from marl_rail.railway.model import NONE
from marl_rail.sim.events.track import route_step
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import FEW_TRAINS, Scratch, State, open_scratch
from marl_rail.sim.tables import record

SEARCH_BUDGET = 4096  # positions that one search for a witness may visit
VISITED_SLOTS = 2 * SEARCH_BUDGET
VISITED = record("search", "position")  # a slot of the hash set in `Scratch.own`
VISITED_WORDS = words_in(VISITED) * VISITED_SLOTS


@inline
def _step(rulebook: Rulebook, state: State, scratch: Scratch, train: int, action: int) -> int:
    """Return the place that the action takes the train to in the trial position, or NONE."""
    if scratch.spot[train] == NONE:
        return NONE
    place = route_step(rulebook, scratch.spot[train], state.trains[train].destination, action)
    return place if place != NONE and has_room(rulebook, scratch, train, place) else NONE


@inline
def _replay(rulebook: Rulebook, state: State, scratch: Scratch) -> bool:
    """Follow the last witness, and skip those of its runs that no longer apply."""
    for run in range(state.clock[0].witnessed):
        train = state.witness[run].train
        place = state.witness[run].place
        if scratch.spot[train] == NONE or scratch.spot[train] == place or trial_is_full(scratch):
            continue
        if can_run(rulebook, scratch, train, state.trains[train].destination, place):
            play(rulebook, scratch, train, place, NONE)
            if take_off_clear_runs(rulebook, state, scratch):
                return True
    return False


@inline
def _first_visit(scratch: Scratch) -> bool:
    """Enter the trial position in the hash set, and tell whether it is new in this search."""
    marks = scratch.marks[0]
    visited = view(scratch.own, 0, VISITED_WORDS, VISITED)
    slot = marks.position % VISITED_SLOTS
    while visited[slot].search == marks.search:
        if visited[slot].position == marks.position:
            return False
        slot = (slot + 1) % VISITED_SLOTS
    visited[slot].search = marks.search
    visited[slot].position = marks.position
    return True


@inline
def _search(rulebook: Rulebook, state: State, scratch: Scratch, floor: int) -> bool:
    """Search depth first over single moves, and tell whether the railway is cleared.

    A choice numbers a train and one of its actions.
    """
    marks = scratch.marks[0]
    ways = rulebook.rules[0].actions - 1
    marks.search += 1
    tried = NONE
    budget = SEARCH_BUDGET
    while budget:
        choice = tried + 1
        if choice == ways * len(state.trains) or trial_is_full(scratch):
            tried = undo(rulebook, scratch, floor)
            if tried == NONE:
                return False
            continue
        tried = choice
        train = choice // ways
        place = _step(rulebook, state, scratch, train, 1 + choice % ways)
        if place != NONE:
            play(rulebook, scratch, train, place, choice)
            if not _first_visit(scratch):
                undo(rulebook, scratch, floor)
            elif take_off_clear_runs(rulebook, state, scratch):
                return True
            else:
                tried = NONE
                budget = budget - 1
    return False


@inline
def _clear_railway(rulebook: Rulebook, state: State, scratch: Scratch, thorough: bool) -> bool:
    if take_off_clear_runs(rulebook, state, scratch):
        return True
    floor = scratch.marks[0].length
    if _replay(rulebook, state, scratch):
        return True
    undo(rulebook, scratch, floor)
    if make_way(rulebook, state, scratch):
        return True
    undo(rulebook, scratch, floor)
    return thorough and _search(rulebook, state, scratch, floor)


@inner
def find_witness(rulebook: Rulebook, state: State, mover: int, place: int, keep: bool) -> bool:
    """Tell whether all can finish once `mover` (or NONE) is in `place`. With `keep`, store the witness."""
    scratch = open_scratch(rulebook, state)
    set_up(rulebook, state, scratch, mover, place)
    thorough = mover == NONE or len(state.trains) <= FEW_TRAINS
    if not _clear_railway(rulebook, state, scratch, thorough):
        return False
    if keep:
        # Clear runs are found again after each move, so they are not stored.
        clock = state.clock[0]
        clock.witnessed = 0
        for run in range(scratch.marks[0].length):
            if scratch.trial[run].place != NONE:
                state.witness[clock.witnessed].train = scratch.trial[run].train
                state.witness[clock.witnessed].place = scratch.trial[run].place
                clock.witnessed += 1
    return True


@inline
def witnessed_moves(rulebook: Rulebook, state: State, train: int, moves: int) -> int:
    """Return those of `moves` that have a witness. The train remembers the answers until something changes."""
    train_state = state.trains[train]
    clock = state.clock[0]
    if train_state.checked_at != clock.moves or train_state.checked_tick != clock.now:
        # Among many trains a refusal stands for the rest of the tick, or each move would have them all tested again.
        refusals_stand = len(state.trains) > FEW_TRAINS and train_state.checked_tick == clock.now
        refused = train_state.checked & ~train_state.safe if refusals_stand else 0
        train_state.checked_at = clock.moves
        train_state.checked_tick = clock.now
        train_state.checked = refused
        train_state.safe = 0
    for action in range(1, rulebook.rules[0].actions):
        untested = moves & ~train_state.checked & 1 << action
        if untested and find_witness(rulebook, state, train, rulebook.target_of(state, train, action), False):
            train_state.safe |= 1 << action
    train_state.checked |= moves
    return int(moves & train_state.safe)
