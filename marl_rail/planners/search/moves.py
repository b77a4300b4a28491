"""Large neighbourhood search (LNS): a move removes a few trains from the plan, and reinserts them one by one.

The Metropolis rule of simulated annealing accepts or rejects the move.
"""

import math

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.planners.search.plan import Chain, Problem, copy_step, release_steps, reserve_steps
from marl_rail.railway.model import NONE
from marl_rail.sim.rng import uniform
from marl_rail.sim.tables import Array

TIE = 1e-9


@inline
def _undo_move(problem: Problem, chain: Chain, count: int, reinserted: int) -> None:
    """Cancel the new paths of the first `reinserted` trains, and reserve the old steps of all `count` again."""
    for slot in range(reinserted):
        release_steps(problem, chain, chain.path, chain.chosen[slot].first, chain.chosen[slot].end)
    for slot in range(count):
        reserve_steps(problem, chain, chain.steps, chain.chosen[slot].first, chain.chosen[slot].last)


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


@inline
def clear_whole_routes(problem: Problem, chain: Chain, count: int) -> None:
    """Mark all open steps of the chosen trains to be planned again."""
    for slot in range(count):
        chosen = chain.chosen[slot]
        chosen.first = problem.journeys[chosen.train].open
        chosen.last = chain.ends[chosen.train]


@inner
def _move(problem: Problem, chain: Chain, count: int, max_increase: float) -> None:
    """Replan the chosen trains, and keep the result unless it costs more than `max_increase`."""
    steps = chain.steps
    path = chain.path
    possible_saving = 0.0
    for slot in range(count):
        release_steps(problem, chain, steps, chain.chosen[slot].first, chain.chosen[slot].last)
        possible_saving += problem.max_saving(chain, chain.chosen[slot])

    cost_change = 0.0
    reinserted = 0
    fits = True
    while reinserted < count and fits:
        chosen = chain.chosen[reinserted]
        possible_saving = 0.0 if reinserted + 1 == count else possible_saving - problem.max_saving(chain, chosen)
        if chosen.first > problem.journeys[chosen.train].first:  # the step in which it waits was kept for it
            chosen.first -= 1
            release_steps(problem, chain, steps, chosen.first, chosen.first)
        cost_change += problem.replan(chain, chosen, max_increase + possible_saving - cost_change)
        fits = cost_change <= max_increase + possible_saving and reserve_steps(
            problem, chain, path, chosen.first, chosen.end
        )
        if fits:
            reinserted += 1

    if fits:
        chain.status[0].cost += cost_change
        _keep_move(chain, count)
    else:
        _undo_move(problem, chain, count, reinserted)


@kernel
def anneal(problem: Problem, chain: Chain, moves: int, temperature: float) -> None:
    """Make so many moves, and keep each one that the temperature allows."""
    for _ in range(moves):
        # Drawing the largest acceptable increase first lets a move give up as soon as it is exceeded.
        max_increase = -temperature * math.log(1 - uniform(chain.status[0]))
        _move(problem, chain, problem.choose(chain), max_increase + TIE)


@kernel
def route_one_by_one(problem: Problem, chain: Chain, trains: Array) -> None:
    """Prioritised planning: give each of the trains in turn its earliest route, unless that costs more."""
    for train in trains:
        if problem.journeys[train].open <= problem.journeys[train].last:
            chain.chosen[0].train = train
            clear_whole_routes(problem, chain, 1)
            _move(problem, chain, 1, TIE)
