"""A train calls at a stop by ending a step halted on one of its platforms. Each visit to a platform is noted."""

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.flatland.sim.board import Board, open_board
from marl_rail.kinds.flatland.sim.courses import next_stop
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import State


@inline
def _own_platforms(rulebook: Rulebook, train: int) -> range:
    return range(rulebook.own.trains[train].first_platform, rulebook.own.trains[train].platform_end)


@inline
def visit_cost(rulebook: Rulebook, late: int, early: int) -> float:
    """Return the penalty for arriving and leaving so many steps outside a stop's window."""
    return float(rulebook.own.weights[0].stop_late * late + rulebook.own.weights[0].stop_early * early)


@inline
def steps_late(rulebook: Rulebook, board: Board, train: int, stop: int) -> int:
    """Return how late the train has entered its place, were that a platform of the stop."""
    return int(max(0, board.runners[train].entered_place - rulebook.own.stops[stop].latest_arrival))


@inner
def begin_visit(rulebook: Rulebook, state: State, train: int, course_before: int) -> None:
    """Note that the train has entered a cell of a station. If that is its next stop, it is to halt there."""
    runner = open_board(rulebook, state).runners[train]
    train_state = state.trains[train]
    for number in _own_platforms(rulebook, train):
        platform = rulebook.own.platforms[number]
        if platform.place != train_state.place:
            continue
        runner.at_own_place = True
        if (
            next_stop(rulebook, train, course_before)
            <= platform.stop
            < next_stop(rulebook, train, train_state.destination)
        ):
            runner.must_halt = True
            runner.not_before = max(runner.not_before, rulebook.own.stops[platform.stop].held_until - 1)


@inner
def note_halt(rulebook: Rulebook, state: State, train: int) -> None:
    """Note that the train has ended a step halted in one of its own places."""
    board = open_board(rulebook, state)
    board.runners[train].must_halt = False
    for number in _own_platforms(rulebook, train):
        if rulebook.own.platforms[number].place == state.trains[train].place:
            board.calls[number].halted = True


@inner
def end_visit(rulebook: Rulebook, state: State, train: int) -> None:
    """Note that the train leaves one of its own places in this step. Of the visits to a platform, the best is kept."""
    board = open_board(rulebook, state)
    runner = board.runners[train]
    runner.at_own_place = False
    runner.must_halt = False
    runner.not_before = 0
    for number in _own_platforms(rulebook, train):
        platform = rulebook.own.platforms[number]
        if platform.place != state.trains[train].place:
            continue
        call = board.calls[number]
        late = steps_late(rulebook, board, train, platform.stop)
        early = max(0, rulebook.own.stops[platform.stop].earliest_departure - state.clock[0].now)
        if not call.visited or visit_cost(rulebook, late, early) < visit_cost(rulebook, call.late, call.early):
            call.visited = True
            call.late = late
            call.early = early
