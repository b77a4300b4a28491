"""A move takes a few trains out of the plan and puts them back. Annealing accepts or rejects it."""

import math

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.kinds.stations.planners.search_moves import clear_whole_routes
from marl_rail.planners.search.plan import Chain, Problem, copy_step, lay, lift
from marl_rail.railway.model import NONE
from marl_rail.sim.rng import uniform
from marl_rail.sim.tables import Array

TIE = 1e-9


@inline
def _undo_move(problem: Problem, chain: Chain, count: int, laid: int) -> None:
    """Cancel the new paths of the first `laid` trains, and reserve the old steps of all `count` again."""
    for slot in range(laid):
        lift(problem, chain, chain.path, chain.chosen[slot].first, chain.chosen[slot].end)
    for slot in range(count):
        lay(problem, chain, chain.steps, chain.chosen[slot].first, chain.chosen[slot].last)


@inline
def _keep_move(chain: Chain, count: int) -> None:
    """Copy the new paths of the chosen trains into the plan."""
    for slot in range(count):
        chosen = chain.chosen[slot]
        for step in range(chosen.first, chosen.end + 1):
            copy_step(chain.steps[step], chain.path[step])
        for step in range(chosen.end + 1, chosen.last + 1):
            chain.steps[step].stay = NONE
        chain.ends[chosen.train] += chosen.end - chosen.last


@inner
def _move(problem: Problem, chain: Chain, count: int, allowance: float) -> None:
    """Replan the chosen trains, and keep the result unless it costs more than `allowance`."""
    steps = chain.steps
    path = chain.path
    to_gain = 0.0
    for slot in range(count):
        lift(problem, chain, steps, chain.chosen[slot].first, chain.chosen[slot].last)
        to_gain += problem.max_gain(chain, chain.chosen[slot])

    change = 0.0
    laid = 0
    fits = True
    while laid < count and fits:
        chosen = chain.chosen[laid]
        to_gain = 0.0 if laid + 1 == count else to_gain - problem.max_gain(chain, chosen)
        if chosen.first > problem.journeys[chosen.train].first:  # the step in which it waits was kept for it
            chosen.first -= 1
            lift(problem, chain, steps, chosen.first, chosen.first)
        change += problem.replan(chain, chosen, allowance + to_gain - change)
        fits = change <= allowance + to_gain and lay(problem, chain, path, chosen.first, chosen.end)
        if fits:
            laid += 1

    if fits:
        chain.ledger[0].cost += change
        _keep_move(chain, count)
    else:
        _undo_move(problem, chain, count, laid)


@kernel
def anneal(problem: Problem, chain: Chain, moves: int, temperature: float) -> None:
    """Make so many moves, and keep each one that the temperature allows."""
    for _ in range(moves):
        allowance = -temperature * math.log(1 - uniform(chain.ledger[0]))
        _move(problem, chain, problem.choose(chain), allowance + TIE)


@kernel
def route_one_by_one(problem: Problem, chain: Chain, trains: Array) -> None:
    """Give each of the trains in turn its earliest route, unless that costs more."""
    for train in trains:
        if problem.journeys[train].open <= problem.journeys[train].last:
            chain.chosen[0].train = train
            clear_whole_routes(problem, chain, 1)
            _move(problem, chain, 1, TIE)
