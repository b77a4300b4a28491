"""On a level, a train is expected along the route that it has announced, at its top speed."""

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.flatland.sim.board import follow_route, has_booked, open_board
from marl_rail.kinds.flatland.sim.choices import SHORTER
from marl_rail.kinds.flatland.sim.courses import course_at, moves_to_go
from marl_rail.kinds.flatland.sim.motion import steps_for
from marl_rail.railway.model import NONE
from marl_rail.sim.precedence.ways import WayRequest, is_wanted, write_stay
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ON_RAILWAY, WAIT, State
from marl_rail.sim.tables import NEVER

CELLS_PER_STRETCH = 6  # a grid has no sections, and a single cell would show too little


@inline
def _next_place(rulebook: Rulebook, state: State, train: int, action: int) -> int:
    """Return the place that the train has booked, or that the action leads to, or the next one on its route."""
    board = open_board(rulebook, state)
    runner = board.runners[train]
    if has_booked(state, board, train):
        return int(runner.spot)
    if action == WAIT and runner.holds and runner.remaining:
        return follow_route(rulebook, board, train, runner.course, runner.spot)[1]
    return rulebook.target_of(state, train, max(action, SHORTER))


@inner
def expected_way(rulebook: Rulebook, state: State, request: WayRequest) -> int:
    """Write a stay for each cell. Halts at stops are left out."""
    train = request.train
    own = state.trains[train]
    board = open_board(rulebook, state)
    count = 0
    if own.status == ON_RAILWAY:
        stay = request.stays[0]
        write_stay(rulebook, state, stay, own.place, state.clock[0].now, request.departs)
        stay.stretch = 0
        stay.duration = 0
        stay.slack = NEVER
        count = 1
    place = _next_place(rulebook, state, train, request.action)
    if place == NONE:
        return count
    course = course_at(rulebook, own.destination, place)
    entered = request.departs
    moves = 0
    while is_wanted(request, count, 1 + moves // CELLS_PER_STRETCH, entered):
        stay = request.stays[count]
        to_go = moves_to_go(rulebook, course, place)
        left = request.departs + steps_for(rulebook, train, moves + 1)
        write_stay(rulebook, state, stay, place, entered, left)
        stay.stretch = 1 + moves // CELLS_PER_STRETCH
        stay.duration = left - entered
        stay.slack = own.due - entered - to_go * rulebook.services[train].pace
        count += 1
        if not 0 < to_go < NEVER:
            break
        course, place = follow_route(rulebook, board, train, course, place)
        entered = left
        moves += 1
    return count
