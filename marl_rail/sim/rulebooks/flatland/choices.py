"""Ask a train only where it has a real choice: to enter, at a facing switch, and before a cell where routes meet.

Action 1 books the shorter way and 2 the other. A booking frees the train's own cell for a follower, and holds until the
train has moved. When nobody is left to ask, Flatland's actions follow from the bookings, and a step is made.
"""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.rail import Rail
from marl_rail.sim.rulebooks.flatland.board import Board, book, open_board, ways_on
from marl_rail.sim.rulebooks.flatland.clearing import book_safely
from marl_rail.sim.rulebooks.flatland.step import move_all, steer
from marl_rail.sim.state import ARRIVED, NOT_STARTED, RUNNING, WAIT, State
from marl_rail.sim.step import end_turn
from marl_rail.sim.tables import NEVER
from marl_rail.sim.wake_ups import drop_due

SHORTER, OTHER = 1, 2
LONGEST_HOLD = 4  # times `rules.wait`, for a train that has long been waiting to enter


@inline
def ways_of(rail: Rail, state: State, train: int) -> tuple[int, int]:
    """The places that SHORTER and OTHER lead to."""
    own = state.trains[train]
    if own.status == NOT_STARTED:
        can_enter = rail.distance[own.destination, own.place] < NEVER and rail.successors[own.place, 1] != NONE
        return own.place if can_enter else NONE, NONE
    return ways_on(rail, own.destination, own.place)


@inline
def _unbooked(rail: Rail, state: State, board: Board, train: int) -> tuple[int, bool]:
    """A bit for each move to a cell that nobody has booked, and whether the train has a choice to make."""
    own, (shorter, other) = state.trains[train], ways_of(rail, state, train)
    if shorter == NONE:
        return 0, False
    cell = rail.places[shorter].resource
    moves = (board.holder[cell] == NONE) << SHORTER
    if other != NONE:
        return moves | (board.holder[rail.places[other].resource] == NONE) << OTHER, True
    at_junction = rail.resources[cell].is_junction != 0 and rail.distance[own.destination, shorter] > 0
    return moves, own.status == NOT_STARTED or at_junction


@inline
def open_choices(rail: Rail, state: State, board: Board, train: int) -> int:
    """The moves about which a due train is to be asked, before the safety mask."""
    runner, (moves, is_choice) = board.runners[train], _unbooked(rail, state, board, train)
    return moves if is_choice and (state.clock[0].now >= runner.held_until or moves & ~runner.declined) else 0


@inline
def _hold(rail: Rail, state: State, board: Board, train: int) -> None:
    own, runner, now, wait = state.trains[train], board.runners[train], state.clock[0].now, rail.rules[0].wait
    if own.status == NOT_STARTED:
        wait = min(LONGEST_HOLD * wait, wait + (now - own.ready) // LONGEST_HOLD)
    runner.held_until, runner.declined = now + wait, _unbooked(rail, state, board, train)[0]


@inline
def _pick_turn(rail: Rail, state: State, board: Board) -> None:
    """Trains with no choice book their way on, which may open one for the train behind."""
    clock, again = state.clock[0], True
    clock.turn, clock.allowed = NONE, 0
    while again:
        again, best, slot = False, (NEVER, NEVER, NONE), 0
        while slot < clock.due:
            train = state.due[slot]
            moves, is_choice = _unbooked(rail, state, board, train)
            if moves and not is_choice:
                drop_due(state, slot)
                book(rail, board, train, state.trains[train].destination, ways_of(rail, state, train)[0])
                board.runners[train].held_until, again = 0, True
                continue
            if moves and not again and open_choices(rail, state, board, train):
                first, second = rail.rank(state, train)
                if (first, second, train) < best:
                    best = first, second, train
            slot += 1
        if not again and best[2] != NONE:
            clock.allowed = rail.allowed_moves(state, best[2])
            if clock.allowed:
                clock.turn = best[2]
            else:
                _hold(rail, state, board, best[2])
                again = True


@inline
def _has_booked(state: State, board: Board, train: int) -> bool:
    own, runner = state.trains[train], board.runners[train]
    return bool(runner.holds and (own.status == NOT_STARTED or runner.spot != own.place))


@inner
def steer_to_bookings(rail: Rail, state: State) -> None:
    board = open_board(rail, state)
    for train in range(len(state.trains)):
        if state.trains[train].status != ARRIVED:
            steer(rail, state, board, train, board.runners[train].spot if _has_booked(state, board, train) else NONE)


@inner
def list_due(rail: Rail, state: State) -> None:
    """After a step: the trains that could enter a cell in the next."""
    clock, board = state.clock[0], open_board(rail, state)
    for train in range(len(state.trains)):
        own = state.trains[train]
        held_outside = own.status == NOT_STARTED and clock.now < board.runners[train].held_until
        if own.ready <= clock.now and not (own.status == ARRIVED or held_outside or _has_booked(state, board, train)):
            state.due[clock.due] = train
            clock.due += 1


@inner
def advance(rail: Rail, state: State) -> None:
    clock, board = state.clock[0], open_board(rail, state)
    while clock.outcome == RUNNING:
        _pick_turn(rail, state, board)
        if clock.turn != NONE or rail.rules[0].paused:
            return
        steer_to_bookings(rail, state)
        move_all(rail, state)
        list_due(rail, state)


@inner
def take_turn(rail: Rail, state: State, action: int) -> None:
    clock, board = state.clock[0], open_board(rail, state)
    if action == WAIT or not clock.allowed >> action & 1:
        _hold(rail, state, board, clock.turn)
    else:
        train = end_turn(state)
        place, board.runners[train].held_until = rail.target_of(state, train, action), 0
        if clock.safety:
            book_safely(rail, state, train, place)
        else:
            book(rail, board, train, state.trains[train].destination, place)
    advance(rail, state)
