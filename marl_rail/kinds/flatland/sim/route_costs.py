"""A route is laid where few others oppose it. On shortest routes, both directions would share one track."""

from typing import NamedTuple

from marl_rail._compile.heap import pop, push
from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.flatland.sim.board import (
    COUNT_SHIFT,
    Board,
    announce,
    book,
    crossing_claims,
    hold_cell,
    is_on_route,
    open_trial_board,
    opposing_claims,
    run_along,
    set_detour,
    ways_on,
)
from marl_rail.kinds.flatland.sim.courses import course_at, moves_to_go
from marl_rail.railway.model import NONE
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import State, open_scratch

PLACE_BITS = 24
MOVE_COST = 40  # of each cell of a route
JAM_COST = 100 * MOVE_COST  # of a cell whose train is most likely stuck for good, which the mask rules out
JAM_STEPS = 60  # for which such a train has stood; a breakdown is shorter
COST_BITS = 10
MAX_COST = (1 << COST_BITS) - 1


class RouteCosts(NamedTuple):
    """What is added to MOVE_COST for a cell of a route. The defaults are those of the safety mask."""

    opposed: int = 60  # other routes lead through it the other way
    each_opposer: int = 10
    faced: int = 400  # a train with another heading holds it
    crossed: int = 0  # other routes cross it, or join there
    unused: int = 0  # no other route leads through it this way
    wrong_side: int = 0  # it is the left one of two parallel tracks

    def packed(self) -> int:
        """Return the costs in one word that is not 0, as a state keeps them."""
        return sum(cost << COST_BITS * number for number, cost in enumerate((*self, 1)))


OPPOSED, EACH_OPPOSER, FACED, CROSSED, UNUSED, WRONG_SIDE = range(len(RouteCosts._fields))


@inline
def _cost_of(costs: int, number: int) -> int:
    return costs >> COST_BITS * number & MAX_COST


@inline
def _move_cost(rulebook: Rulebook, state: State, board: Board, train: int, place: int, onward: int) -> int:
    clock = state.clock[0]
    costs = clock.option or rulebook.rules[0].route_costs  # an observation may have chosen its own
    cost = MOVE_COST
    opposers = opposing_claims(rulebook, board, place, onward) >> COUNT_SHIFT
    if opposers:
        cost += _cost_of(costs, OPPOSED) + opposers * _cost_of(costs, EACH_OPPOSER)
    elif crossing_claims(rulebook, board, onward):
        cost += _cost_of(costs, CROSSED)
    if not board.claims[onward]:
        cost += _cost_of(costs, UNUSED)
    if rulebook.own.sides[onward] < 0:
        cost += _cost_of(costs, WRONG_SIDE)
    there = board.holder[rulebook.places[onward].resource]
    if there != NONE and there != train and board.runners[there].spot != onward:
        cost += _cost_of(costs, FACED)
        if not clock.safety and clock.now - state.trains[there].ready > JAM_STEPS:
            cost += JAM_COST
    return cost


@inner
def find_route(rulebook: Rulebook, state: State, board: Board, train: int, course: int, start: int) -> int:
    """Find the least opposed route to the next stop or the target by A*, and return its last place.

    The scratch's `came_from` leads back from there.
    """
    scratch = open_scratch(rulebook, state)
    heap = open_trial_board(rulebook, state).record
    size = 0
    scratch.marks[0].stamp += 1
    stamp = scratch.marks[0].stamp
    cost = scratch.blocked
    place = start
    scratch.seen[start] = stamp
    cost[start] = 0
    while moves_to_go(rulebook, course, place) and course_at(rulebook, course, place) == course:
        for onward in ways_on(rulebook, course, place):
            if onward == NONE:
                continue
            through = cost[place] + _move_cost(rulebook, state, board, train, place, onward)
            if scratch.seen[onward] != stamp or through < cost[onward]:
                scratch.seen[onward] = stamp
                cost[onward] = through
                scratch.came_from[onward] = place
                push(heap, size, (through + MOVE_COST * moves_to_go(rulebook, course, onward)) << PLACE_BITS | onward)
                size += 1
        size -= 1
        place = pop(heap, size) & (1 << PLACE_BITS) - 1
    return place


@inner
def book_and_lay(rulebook: Rulebook, state: State, board: Board, train: int, place: int) -> None:
    """Book the place for the train. If that leaves its route, it announces the least opposed one from there."""
    if is_on_route(rulebook, board, train, place):
        book(rulebook, board, train, state.trains[train].destination, place)
        return
    run_along(rulebook, board, train, board.runners[train].remaining)
    hold_cell(rulebook, board, train, state.trains[train].destination, place)
    came_from = open_scratch(rulebook, state).came_from
    course = board.runners[train].course
    while moves_to_go(rulebook, course, place):
        end = find_route(rulebook, state, board, train, course, place)
        onward = end
        while onward != place:
            before = came_from[onward]
            set_detour(rulebook, board, train, course, before, onward != ways_on(rulebook, course, before)[0])
            onward = before
        course = course_at(rulebook, course, end)
        place = end
    announce(rulebook, board, train)
