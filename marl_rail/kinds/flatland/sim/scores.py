"""The compiled rewards on a level."""

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.flatland.sim.board import open_board
from marl_rail.kinds.flatland.sim.motion import steps_for
from marl_rail.kinds.flatland.sim.penalties import collision_penalty, total_penalty
from marl_rail.sim.forecast import free_from
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.scores import DELAY, FIRST_OWN_REWARD, SETTLED, default_score, delay_score, is_unsettled
from marl_rail.sim.state import ARRIVED, NOT_STARTED, State

ARRIVAL, CONSIDERATE = FIRST_OWN_REWARD, FIRST_OWN_REWARD + 1
# Costs under the arrival reward, against 1 for arriving. They are high, since a jam keeps many more trains outside.
STANDING = 0.015  # for each step on the grid
STUCK = 5.0
LATE = 1.5  # for a delay as long as the episode
# Costs under the considerate reward, each for as many steps as the episode has.
OWN_DELAY = 3.0
OWN_STANDING = 1.0
HINDERING = 1.0


@inline
def _time_stood(rulebook: Rulebook, state: State, train: int) -> int:
    """Return the ticks that the train has stood on the grid, with those of a breakdown that has begun."""
    own = state.trains[train]
    pace = rulebook.services[train].pace
    if own.status == NOT_STARTED:
        return 0
    next_move = own.ready + pace if own.status == ARRIVED else free_from(state, train) + 1
    return int(next_move - open_board(rulebook, state).runners[train].entered - steps_for(rulebook, train, own.moves))


@inner
def _arrival_score(rulebook: Rulebook, state: State, train: int) -> float:
    late = rulebook.forecast_delay(state, train) / state.clock[0].ends_at
    value = 1.0 if state.trains[train].status == ARRIVED else 0.0
    value -= STANDING * _time_stood(rulebook, state, train)
    value -= LATE * late
    if rulebook.is_deadlocked(state, train):
        value -= STUCK
    return float(value)


@inner
def _considerate_score(rulebook: Rulebook, state: State, train: int) -> float:
    cost = OWN_DELAY * rulebook.forecast_delay(state, train)
    cost += OWN_STANDING * _time_stood(rulebook, state, train)
    cost += HINDERING * open_board(rulebook, state).runners[train].hindered
    value = -cost / state.clock[0].ends_at
    if state.trains[train].status == ARRIVED:
        value += 1.0
    elif rulebook.is_deadlocked(state, train):
        value -= STUCK
    return float(value)


@inline
def level_score(rulebook: Rulebook, state: State, train: int) -> float:
    """Return the train's score. Its delay is Flatland's penalty, of which that for collisions is charged at once."""
    reward = rulebook.rules[0].reward
    if reward == ARRIVAL:
        return _arrival_score(rulebook, state, train)
    if reward == CONSIDERATE:
        return _considerate_score(rulebook, state, train)
    if is_unsettled(rulebook, state, train):
        return 0.0 - collision_penalty(rulebook, open_board(rulebook, state), train)
    if reward in (DELAY, SETTLED):
        return delay_score(rulebook, state, train, total_penalty(rulebook, state, train))
    return default_score(rulebook, state, train)
