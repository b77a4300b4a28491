"""The neighbourhood reward: a decision earns minus the rise in the forecast cost of the train and its rivals.

The rise is counted for a few runs, or until the train decides again. It needs no rollout.
"""

import math

from marl_rail._compile.jit import inline, inner
from marl_rail.sim.precedence.rivals import next_run
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, RUNNING, State
from marl_rail.sim.tables import Record

RUNS = 2


@inline
def _symlog(value: float) -> float:
    """Shrink large values of either sign (Hafner et al., 2023), or a few jams would outweigh all other decisions."""
    return math.copysign(math.log1p(abs(value)), value)


@inner
def _cost_of_members(rulebook: Rulebook, state: State, neighbourhood: Record) -> float:
    cost = 0.0
    for member in neighbourhood.members[: neighbourhood.size]:
        cost += rulebook.forecast_delay(state, member) / rulebook.services[member].priority
    return cost


@inner
def open_neighbourhood(rulebook: Rulebook, state: State) -> None:
    """Begin to count the cost of the train whose turn it is, and of its rivals."""
    clock = state.clock[0]
    neighbourhood = state.neighbourhoods[clock.turn]
    neighbourhood.size = 1 + clock.rivals
    neighbourhood.members[0] = clock.turn
    for slot in range(clock.rivals):
        neighbourhood.members[1 + slot] = state.rivals[slot].train
    cost_per_tick = 0.0
    for member in neighbourhood.members[: neighbourhood.size]:
        weight, stops, _ = rulebook.stakes(state, member)
        cost_per_tick += weight * stops / neighbourhood.size
    run = next_run(rulebook, state, clock.turn)
    # The unit is what an average member loses in one run, so the reward has the same size on every railway.
    neighbourhood.scale = run * cost_per_tick if cost_per_tick else run
    neighbourhood.cost = _cost_of_members(rulebook, state, neighbourhood)
    neighbourhood.closes_at = clock.now + RUNS * run


@inline
def close_neighbourhood(rulebook: Rulebook, state: State, train: int) -> None:
    """Charge the train for the rise in its neighbourhood's cost, and count no further."""
    neighbourhood = state.neighbourhoods[train]
    if neighbourhood.size:
        rise = _cost_of_members(rulebook, state, neighbourhood) - neighbourhood.cost
        neighbourhood.earned -= _symlog(rise / neighbourhood.scale)
        neighbourhood.size = 0


@inner
def close_expired_neighbourhoods(rulebook: Rulebook, state: State) -> None:
    """Close each neighbourhood whose time is over, or whose train has finished."""
    clock = state.clock[0]
    for train in range(len(state.neighbourhoods)):
        has_finished = clock.outcome != RUNNING or state.trains[train].status == ARRIVED
        if has_finished or clock.now >= state.neighbourhoods[train].closes_at:
            close_neighbourhood(rulebook, state, train)
