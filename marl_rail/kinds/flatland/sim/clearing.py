"""On a level, the safety mask's witness is a stack of runs, along the announced routes, that clears the grid.

Most moves leave the witness valid, which the claims on one cell show. For the others, a trial board runs the train to
its target, with those that stand in its way. A train that cannot get through runs to the last cell on which no other
route crosses or opposes its own. The trains that are left have not moved, so the old witness still clears them.
"""

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.flatland.sim.board import (
    Board,
    add_claim,
    board_bounds,
    claim_of,
    crossing_claims,
    follow_route,
    hold_cell,
    is_on_route,
    open_board,
    open_trial_board,
    opposing_claims,
    run_along,
)
from marl_rail.kinds.flatland.sim.courses import course_at
from marl_rail.kinds.flatland.sim.route_costs import book_and_lay
from marl_rail.railway.model import NONE
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import NOT_STARTED, State, copy_state, open_scratch
from marl_rail.sim.tables import NEVER


@inline
def _run_freely(rulebook: Rulebook, trial: Board, train: int) -> tuple[int, int]:
    """Run the train as far as it is to go. Return its moves, and the train that then stands in its way, or NONE."""
    runner = trial.runners[train]
    route = trial.record
    course = runner.course
    place = runner.spot
    moves = 0
    in_way = NONE
    for move in range(runner.remaining):
        course, place = follow_route(rulebook, trial, train, course, place)
        there = trial.holder[rulebook.own.track[place].resource]
        if there != NONE and there != train:
            in_way = there
            break
        route[move] = place
        crossing = crossing_claims(rulebook, trial, place)
        if crossing == 0 or crossing == claim_of(train):
            moves = move + 1
    if in_way == NONE:
        moves = runner.remaining
    elif not moves:
        return 0, in_way

    run_along(rulebook, trial, train, 0)
    course = runner.course
    for place in route[:moves]:
        add_claim(rulebook, trial, place, -claim_of(train))
        course = course_at(rulebook, course, place)
    runner.remaining -= moves
    if in_way != NONE:
        hold_cell(rulebook, trial, train, course, route[moves - 1])
    return moves, in_way


@inner
def try_clearing(rulebook: Rulebook, state: State, train: int, place: int) -> int:
    """Try the move on the trial board. Return how many of its `runs` clear the train, or 0 if none are found."""
    start = len(state.scratch) - rulebook.rules[0].own_scratch
    copy_state(state.scratch[start : start + board_bounds(rulebook)[-3]], state.own)
    trial = open_trial_board(rulebook, state)
    group = open_scratch(rulebook, state).spot
    book_and_lay(rulebook, state, trial, train, place)
    group[0] = train
    trial.runners[train].grouped = 1
    max_group = rulebook.rules[0].max_group if state.trains[train].status == NOT_STARTED else NEVER
    grouped = 1
    left = 1
    runs = 0
    while left:
        before = runs
        slot = 0
        while slot < grouped:
            member = group[slot]
            runner = trial.runners[member]
            slot += 1
            if not runner.holds:
                continue
            moves, in_way = _run_freely(rulebook, trial, member)
            if in_way != NONE and not trial.runners[in_way].grouped:
                if grouped == max_group:
                    return 0
                group[grouped] = in_way
                trial.runners[in_way].grouped = 1
                grouped = grouped + 1
                left = left + 1
            if moves or in_way == NONE:
                if state.clock[0].witnessed + runs == len(trial.runs):
                    return 0
                trial.runs[runs].train = member
                trial.runs[runs].remaining = runner.remaining
                runs = runs + 1
                if in_way == NONE:
                    left -= 1
        if runs == before:
            return 0
    return runs


@inline
def _is_made(board: Board, run: int) -> bool:
    """Tell whether the train of a run in the witness has already got to that run's end."""
    return bool(board.runners[board.runs[run].train].remaining <= board.runs[run].remaining)


@inline
def _keeps_witness(rulebook: Rulebook, state: State, board: Board, train: int, place: int) -> bool:
    """Tell whether the witness still holds once the train has booked the place.

    It does if the train is the first to use the cell: all others come through its own cell, or are bound for it.
    """
    clock = state.clock[0]
    if not is_on_route(rulebook, board, train, place):
        return False
    if crossing_claims(rulebook, board, place) == opposing_claims(rulebook, board, board.runners[train].spot, place):
        return True
    while clock.witnessed and _is_made(board, clock.witnessed - 1):
        clock.witnessed -= 1
    return bool(clock.witnessed and board.runs[clock.witnessed - 1].train == train)


@inline
def is_safe(rulebook: Rulebook, state: State, train: int, place: int) -> bool:
    """Tell whether the grid can still be cleared once the train has booked the place."""
    board = open_board(rulebook, state)
    if _keeps_witness(rulebook, state, board, train, place):
        return True
    runs = try_clearing(rulebook, state, train, place)
    if state.clock[0].only_greedy:
        board.header[0].tried_runs = runs
    return runs > 0


@inner
def book_safely(rulebook: Rulebook, state: State, train: int, place: int) -> None:
    """Book a place that `is_safe` allows, and bring the witness up to date."""
    clock = state.clock[0]
    board = open_board(rulebook, state)
    trial = open_trial_board(rulebook, state)
    if not _keeps_witness(rulebook, state, board, train, place):
        runs = board.header[0].tried_runs or try_clearing(rulebook, state, train, place)
        board.header[0].tried_runs = 0
        kept = 0
        for run in range(clock.witnessed):
            if not (trial.runners[board.runs[run].train].grouped or _is_made(board, run)):
                board.runs[kept].train = board.runs[run].train
                board.runs[kept].remaining = board.runs[run].remaining
                kept += 1
        for run in range(runs):
            on_stack = board.runs[kept + runs - 1 - run]
            on_stack.train = trial.runs[run].train
            on_stack.remaining = trial.runs[run].remaining
        clock.witnessed = kept + runs
    book_and_lay(rulebook, state, board, train, place)
