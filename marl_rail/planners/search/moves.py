"""A move takes a few trains out of the plan and puts them back. Annealing accepts or rejects it."""

import math

from marl_rail._compile.jit import inner, kernel
from marl_rail.planners.search.plan import Chain, Problem, copy_step, lay, lift
from marl_rail.planners.search.routes import clear_whole_routes
from marl_rail.railway.model import NONE
from marl_rail.sim.chance import uniform
from marl_rail.sim.tables import Array

TIE = 1e-9


@inner
def _move(problem: Problem, chain: Chain, count: int, allowance: float) -> None:
    """Replan the chosen trains, and keep the result unless it costs more than `allowance`."""
    steps = chain.steps
    path = chain.path
    to_gain = 0.0
    for k in range(count):
        lift(problem, chain, steps, chain.chosen[k].first, chain.chosen[k].last)
        to_gain += problem.most_gain(chain, chain.chosen[k])

    change = 0.0
    laid = 0
    fits = True
    while laid < count and fits:
        own = chain.chosen[laid]
        to_gain = 0.0 if laid + 1 == count else to_gain - problem.most_gain(chain, own)
        if own.first > problem.journeys[own.train].first:  # the step in which it waits was kept for it
            own.first -= 1
            lift(problem, chain, steps, own.first, own.first)
        change += problem.replan(chain, own, allowance + to_gain - change)
        fits = change <= allowance + to_gain and lay(problem, chain, path, own.first, own.end)
        laid += fits

    if not fits:
        for k in range(laid):
            lift(problem, chain, path, chain.chosen[k].first, chain.chosen[k].end)
        for k in range(count):
            lay(problem, chain, steps, chain.chosen[k].first, chain.chosen[k].last)
        return
    chain.ledger[0].cost += change
    for k in range(count):
        own = chain.chosen[k]
        for step in range(own.first, own.end + 1):
            copy_step(steps[step], path[step])
        for step in range(own.end + 1, own.last + 1):
            steps[step].stay = NONE
        chain.ends[own.train] += own.end - own.last


@kernel
def anneal(problem: Problem, chain: Chain, moves: int, temperature: float) -> None:
    for _ in range(moves):
        allowance = -temperature * math.log(1 - uniform(chain.ledger[0]))
        _move(problem, chain, problem.choose(chain), allowance + TIE)


@kernel
def route_one_by_one(problem: Problem, chain: Chain, trains: Array) -> None:
    for train in trains:
        if problem.journeys[train].open <= problem.journeys[train].last:
            chain.chosen[0].train = train
            clear_whole_routes(problem, chain, 1)
            _move(problem, chain, 1, TIE)
