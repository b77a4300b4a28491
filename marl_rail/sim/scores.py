"""The compiled rewards that every railway has. A train's score is its return so far."""

from typing import Any

from marl_rail._compile.jit import inline, inner
from marl_rail.sim.state import ARRIVED, DEADLOCK, RUNNING, SOLVED, State
from marl_rail.sim.tables import THOUSAND

# `Rules.reward`. A kind numbers its own from the last.
PAPER, DELAY, SETTLED, NOTHING, NEIGHBOURHOOD, FIRST_OWN_REWARD = range(6)
SOLVED_SHARE = 0.5  # of the paper's reward; the rest is for the train's own speed


@inline
def paper_score(rulebook: Any, state: State, train: int, final_delay: int) -> float:
    """Return the reward of Lövétei et al. for a train that has left the railway so many ticks late."""
    if state.clock[0].outcome != SOLVED:
        return 0.0
    train_state = state.trains[train]
    taken = train_state.ready - rulebook.services[train].start - train_state.shift
    speed = 1.0 - max(0, final_delay) / max(1, taken)
    return float(SOLVED_SHARE + (1.0 - SOLVED_SHARE) * speed)


@inner
def delay_score(rulebook: Any, state: State, train: int, delay: float) -> float:
    """Return minus the train's delay, scaled so that the mean over all trains is minus the episode's delay."""
    rules = rulebook.rules[0]
    weight = len(state.trains) / rules.departures / rulebook.services[train].priority
    value = -weight * delay
    if state.clock[0].outcome == DEADLOCK and rulebook.is_deadlocked(state, train):
        value -= rules.deadlock_penalty / THOUSAND
    return float(value)


@inline
def is_unsettled(rulebook: Any, state: State, train: int) -> bool:
    """Tell whether the reward charges the train's delay only once its journey is over, and it is not over yet."""
    is_running = state.clock[0].outcome == RUNNING and state.trains[train].status != ARRIVED
    return bool(rulebook.rules[0].reward == SETTLED and is_running)


@inline
def default_score(rulebook: Any, state: State, train: int) -> float:
    """Return the train's score under the compiled reward that the rules name."""
    reward = rulebook.rules[0].reward
    if reward == NOTHING or is_unsettled(rulebook, state, train):
        return 0.0
    if reward == NEIGHBOURHOOD:
        return float(state.neighbourhoods[train].earned)
    if reward == PAPER:
        return paper_score(rulebook, state, train, state.trains[train].delay)
    return delay_score(rulebook, state, train, float(rulebook.forecast_delay(state, train)))
