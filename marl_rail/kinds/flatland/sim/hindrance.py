"""A step that a train loses is put down to the head of its queue, and to the train for which the head waits."""

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.flatland.sim.board import Board, follow_route, has_booked, open_board
from marl_rail.railway.model import NONE
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, State

MAX_QUEUE = 64  # a ring of trains has no head
MAX_OPPOSER_DISTANCE = 40  # cells
LATE_WEIGHT = 2  # a step counts so many times for a train that is late already


@inline
def _is_kept_waiting(state: State, board: Board, train: int) -> bool:
    train_state = state.trains[train]
    is_ready = train_state.status != ARRIVED and train_state.ready <= state.clock[0].now
    return bool(is_ready and not has_booked(state, board, train))


@inline
def _first_on_route(rulebook: Rulebook, state: State, board: Board, train: int, cells: int) -> tuple[int, int]:
    """Return the first train within so many cells of the route, or NONE, and the place at which the route meets it."""
    train_state = state.trains[train]
    place = train_state.place
    if train_state.status != ON_RAILWAY:
        return board.holder[rulebook.places[place].resource], place
    course = train_state.destination
    for _ in range(min(cells, board.runners[train].remaining)):
        course, place = follow_route(rulebook, board, train, course, place)
        if board.holder[rulebook.places[place].resource] != NONE:
            return board.holder[rulebook.places[place].resource], place
    return NONE, place


@inline
def _head_of_queue(rulebook: Rulebook, state: State, board: Board, train: int) -> int:
    for _ in range(MAX_QUEUE):
        ahead = _first_on_route(rulebook, state, board, train, 1)[0]
        if ahead == NONE:
            break
        train = ahead
        if not _is_kept_waiting(state, board, train):
            break
    return train


@inner
def count_hindrance(rulebook: Rulebook, state: State) -> None:
    """Add the step that is about to be made to each train's `hindered`."""
    board = open_board(rulebook, state)
    for train in range(len(state.trains)):
        if not _is_kept_waiting(state, board, train):
            continue
        weight = LATE_WEIGHT if rulebook.forecast_delay(state, train) else 1
        head = _head_of_queue(rulebook, state, board, train)
        if head != train:
            board.runners[head].hindered += weight
        if _is_kept_waiting(state, board, head):
            awaited, place = _first_on_route(rulebook, state, board, head, MAX_OPPOSER_DISTANCE)
            if awaited != NONE and board.runners[awaited].spot != place:
                board.runners[awaited].hindered += weight
