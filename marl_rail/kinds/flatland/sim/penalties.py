"""Flatland's penalties. While a train's journey lasts, they are those that it gets if nothing holds it up again."""

import math
from typing import Any

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.kinds.flatland.sim.board import Board, open_board
from marl_rail.kinds.flatland.sim.calling import steps_late, visit_cost
from marl_rail.kinds.flatland.sim.courses import moves_to_go, next_stop
from marl_rail.kinds.flatland.sim.motion import steps_for
from marl_rail.sim.forecast import free_from
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, NOT_STARTED, ON_RAILWAY, RUNNING, State, open_state
from marl_rail.sim.tables import NEVER, Array

PENALTIES = "target_late", "not_reached", "cancellation", "stop_not_served", "stop_late", "stop_early", "collision"


@inline
def collision_penalty(rulebook: Rulebook, board: Board, train: int) -> float:
    """Return what the train has been charged for its collisions so far."""
    return float(rulebook.own.weights[0].collision * board.runners[train].collided / rulebook.own.trains[train].cell)


@inline
def _travel(rulebook: Rulebook, state: State, train: int) -> int:
    """Return Flatland's measure of the journey that is left, which ignores the stops."""
    moves = moves_to_go(rulebook, rulebook.own.trains[train].target, state.trains[train].place)
    return steps_for(rulebook, train, moves + 1) if moves < NEVER else 0


@inline
def _best_visit(rulebook: Rulebook, state: State, board: Board, train: int, stop: int) -> tuple[bool, int, int]:
    """Tell whether the stop is served, or is about to be, and how late and how early its best visit is."""
    train_state = state.trains[train]
    is_halting = board.runners[train].must_halt and state.clock[0].outcome == RUNNING
    min_cost = math.inf
    late = 0
    early = 0
    for number in range(rulebook.own.stops[stop].first_platform, rulebook.own.stops[stop].platform_end):
        call = board.calls[number]
        is_here = train_state.status == ON_RAILWAY and rulebook.own.platforms[number].place == train_state.place
        if call.halted and call.visited and visit_cost(rulebook, call.late, call.early) < min_cost:
            late = call.late
            early = call.early
            min_cost = visit_cost(rulebook, late, early)
        late_now = steps_late(rulebook, board, train, stop)
        if is_here and (call.halted or is_halting) and visit_cost(rulebook, late_now, 0) < min_cost:
            late = late_now
            early = 0
            min_cost = visit_cost(rulebook, late, early)
    return min_cost < math.inf, late, early


@inline
def _stops_behind(rulebook: Rulebook, state: State, train: int, end: int) -> tuple[int, int, int]:
    """Return how many of the train's stops before `end` are not served, and the steps late and early at the others."""
    board = open_board(rulebook, state)
    missed = 0
    all_late = 0
    all_early = 0
    for stop in range(rulebook.own.trains[train].first_stop, end):
        is_served, late, early = _best_visit(rulebook, state, board, train, stop)
        missed += not is_served
        all_late += late
        all_early += early
    return missed, all_late, all_early


@inline
def run_on(rulebook: Rulebook, state: State, train: int) -> tuple[int, int]:
    """Return when the train would arrive, and by how many steps it would be late at the stops on its way."""
    train_state = state.trains[train]
    moves = moves_to_go(rulebook, train_state.destination, train_state.place)
    if train_state.status == ON_RAILWAY:
        moves -= 1
    time = free_from(state, train) + 1  # of its next move
    late = 0
    for number in range(next_stop(rulebook, train, train_state.destination), rulebook.own.trains[train].stop_end):
        stop = rulebook.own.stops[number]
        if stop.moves_after <= moves:
            time += steps_for(rulebook, train, moves - stop.moves_after)
            late += max(0, time - stop.latest_arrival)
            time = max(time + 1, stop.held_until - steps_for(rulebook, train, 1))
            moves = stop.moves_after
    return time + steps_for(rulebook, train, moves), late


@inner
def penalties_of(
    rulebook: Rulebook, state: State, train: int
) -> tuple[float, float, float, float, float, float, float]:
    """Return the train's PENALTIES. One that is outside runs, or stays there, whichever costs less."""
    train_state = state.trains[train]
    own = rulebook.own.trains[train]
    weights = rulebook.own.weights[0]
    has_route = moves_to_go(rulebook, train_state.destination, train_state.place) < NEVER
    can_run = train_state.status != ARRIVED and state.clock[0].outcome == RUNNING and has_route
    behind = next_stop(rulebook, train, train_state.destination) if can_run else own.stop_end
    missed, late, early = _stops_behind(rulebook, state, train, behind)
    target_late = 0
    not_reached = 0.0
    if train_state.status == ARRIVED:
        target_late = train_state.delay
    elif can_run:
        arrival, late_to_come = run_on(rulebook, state, train)
        target_late = max(0, arrival - train_state.due)
        late += late_to_come
    elif train_state.status == ON_RAILWAY:
        not_reached = max(
            weights.not_reached, state.clock[0].ends_at + _travel(rulebook, state, train) - train_state.due
        )

    not_served = weights.stop_not_served * missed
    if train_state.status == NOT_STARTED:
        cancellation = weights.cancellation * (_travel(rulebook, state, train) + weights.cancellation_buffer)
        none_served = weights.stop_not_served * (own.stop_end - own.first_stop)
        if not can_run or cancellation + none_served < target_late + not_served + weights.stop_late * late:
            return 0.0, 0.0, cancellation, none_served, 0.0, 0.0, 0.0
    collision = collision_penalty(rulebook, open_board(rulebook, state), train)
    stop_late = weights.stop_late * late
    stop_early = weights.stop_early * early
    return float(target_late), not_reached, 0.0, not_served, stop_late, stop_early, collision


@inline
def total_penalty(rulebook: Rulebook, state: State, train: int) -> float:
    """Return the sum of the train's penalties."""
    total = 0.0
    for penalty in penalties_of(rulebook, state, train):
        total += penalty
    return total


@kernel
def tally_penalties(rulebook: Any, memory: Array, scratch: Array, penalties: Array) -> int:
    """Write each train's PENALTIES to its row, and return how many stops of all trains are served."""
    state = open_state(rulebook, memory, scratch)
    served = len(rulebook.own.stops)
    for train in range(len(penalties)):
        for kind, penalty in enumerate(penalties_of(rulebook, state, train)):
            penalties[train, kind] = penalty
        served -= _stops_behind(rulebook, state, train, rulebook.own.trains[train].stop_end)[0]
    return served
