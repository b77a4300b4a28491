"""Ask a train only where it has a real choice: to enter, at a facing switch, and before a cell where routes meet.

Action 1 books the shorter way and 2 the other. A booking frees the train's own cell for a follower, and holds until the
train has moved. When nobody is left to ask, Flatland's actions follow from the bookings, and a step is made.
"""

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.flatland.sim.board import Board, book, has_booked, open_board, ways_on
from marl_rail.kinds.flatland.sim.clearing import book_safely
from marl_rail.kinds.flatland.sim.courses import moves_to_go
from marl_rail.kinds.flatland.sim.hindrance import count_hindrance
from marl_rail.kinds.flatland.sim.motion import pace_of
from marl_rail.kinds.flatland.sim.route_costs import book_and_lay
from marl_rail.kinds.flatland.sim.scores import CONSIDERATE
from marl_rail.kinds.flatland.sim.steering import avoid_collisions, steer
from marl_rail.kinds.flatland.sim.step import move_all
from marl_rail.railway.model import NONE
from marl_rail.sim.events.step import end_turn
from marl_rail.sim.events.wake_ups import drop_due
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, NOT_STARTED, RUNNING, WAIT, State
from marl_rail.sim.tables import NEVER

SHORTER = 1
OTHER = 2
MAX_HOLD = 4  # times `rules.wait`, for a train that has long been waiting to enter


@inline
def _rank(rulebook: Rulebook, state: State, train: int) -> tuple[int, float]:
    """Return a key by which trains on the grid are asked before those that would enter, and fast ones before slow."""
    return int(state.trains[train].status == NOT_STARTED), pace_of(rulebook, train)


@inline
def ways_of(rulebook: Rulebook, state: State, train: int) -> tuple[int, int]:
    """Return the places that SHORTER and OTHER lead to."""
    train_state = state.trains[train]
    if train_state.status == NOT_STARTED:
        origin = train_state.place
        has_route = moves_to_go(rulebook, train_state.destination, origin) < NEVER
        can_enter = has_route and rulebook.successors[origin, 1] != NONE
        return origin if can_enter else NONE, NONE
    return ways_on(rulebook, train_state.destination, train_state.place)


@inline
def _unbooked(rulebook: Rulebook, state: State, board: Board, train: int) -> tuple[int, bool]:
    """Return a bit for each move to a cell that nobody has booked, and whether the train has a choice to make."""
    train_state = state.trains[train]
    shorter, other = ways_of(rulebook, state, train)
    if shorter == NONE:
        return 0, False
    cell = rulebook.places[shorter].resource
    moves = 1 << SHORTER if board.holder[cell] == NONE else 0
    if other != NONE:
        if board.holder[rulebook.places[other].resource] == NONE:
            moves |= 1 << OTHER
        return moves, True
    at_junction = (
        rulebook.resources[cell].is_junction != 0 and moves_to_go(rulebook, train_state.destination, shorter) > 0
    )
    return moves, train_state.status == NOT_STARTED or at_junction


@inline
def open_choices(rulebook: Rulebook, state: State, board: Board, train: int) -> int:
    """Return the moves about which a due train is to be asked, before the safety mask."""
    runner = board.runners[train]
    moves, is_choice = _unbooked(rulebook, state, board, train)
    return moves if is_choice and (state.clock[0].now >= runner.held_until or moves & ~runner.declined) else 0


@inline
def _hold(rulebook: Rulebook, state: State, board: Board, train: int) -> None:
    """Leave the train unasked for a while, unless a move opens that it has not declined."""
    train_state = state.trains[train]
    runner = board.runners[train]
    now = state.clock[0].now
    wait = rulebook.rules[0].wait
    if train_state.status == NOT_STARTED:
        wait = min(MAX_HOLD * wait, wait + (now - train_state.ready) // MAX_HOLD)
    runner.held_until = now + wait
    runner.declined = _unbooked(rulebook, state, board, train)[0]


@inline
def _pick_turn(rulebook: Rulebook, state: State, board: Board) -> None:
    """Give the turn to the first train with a choice. The others book their way on, which may open one behind."""
    clock = state.clock[0]
    again = True
    clock.turn = NONE
    clock.allowed = 0
    while again:
        again = False
        best = (NEVER, 0.0, NONE)
        slot = 0
        while slot < clock.due:
            train = state.due[slot]
            moves, is_choice = _unbooked(rulebook, state, board, train)
            if moves and not is_choice:
                drop_due(state, slot)
                book(rulebook, board, train, state.trains[train].destination, ways_of(rulebook, state, train)[0])
                board.runners[train].held_until = 0
                again = True
                continue
            if moves and not again and open_choices(rulebook, state, board, train):
                outside, pace = _rank(rulebook, state, train)
                if (outside, pace, train) < best:
                    best = outside, pace, train
            slot += 1
        chosen = best[2]
        if not again and chosen != NONE:
            clock.allowed = rulebook.allowed_moves(state, chosen)
            if clock.allowed:
                clock.turn = chosen
            else:
                _hold(rulebook, state, board, chosen)
                again = True


@inner
def steer_to_bookings(rulebook: Rulebook, state: State) -> None:
    """Set each train's Flatland action so that it moves into the place that it has booked, or stays."""
    board = open_board(rulebook, state)
    for train in range(len(state.trains)):
        if state.trains[train].status != ARRIVED:
            place = board.runners[train].spot if has_booked(state, board, train) else NONE
            steer(rulebook, state, board, train, place)
    avoid_collisions(rulebook, state)


@inner
def list_due(rulebook: Rulebook, state: State) -> None:
    """List the trains that could enter a cell in the next step. Call this after each step."""
    clock = state.clock[0]
    board = open_board(rulebook, state)
    for train in range(len(state.trains)):
        train_state = state.trains[train]
        held_outside = train_state.status == NOT_STARTED and clock.now < board.runners[train].held_until
        is_ready = train_state.ready <= clock.now and train_state.status != ARRIVED
        if is_ready and not held_outside and not has_booked(state, board, train):
            state.due[clock.due] = train
            clock.due += 1


@inner
def advance(rulebook: Rulebook, state: State) -> None:
    """Make steps until a train must decide. A paused level makes none."""
    clock = state.clock[0]
    board = open_board(rulebook, state)
    while clock.outcome == RUNNING:
        _pick_turn(rulebook, state, board)
        if clock.turn != NONE or rulebook.rules[0].paused:
            return
        if rulebook.rules[0].reward == CONSIDERATE:
            count_hindrance(rulebook, state)
        steer_to_bookings(rulebook, state)
        move_all(rulebook, state)
        list_due(rulebook, state)


@inner
def take_turn(rulebook: Rulebook, state: State, action: int) -> None:
    """Book the way that the action names for the train whose turn it is, or hold it, and advance."""
    clock = state.clock[0]
    board = open_board(rulebook, state)
    if action == WAIT or not clock.allowed >> action & 1:
        _hold(rulebook, state, board, clock.turn)
    else:
        train = end_turn(state)
        place = rulebook.target_of(state, train, action)
        board.runners[train].held_until = 0
        if clock.safety:
            book_safely(rulebook, state, train, place)
        elif clock.option:
            book_and_lay(rulebook, state, board, train, place)
        else:
            book(rulebook, board, train, state.trains[train].destination, place)
    advance(rulebook, state)
