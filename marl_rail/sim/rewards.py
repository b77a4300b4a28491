"""Rewards. A reward is the change in a train's score, so it can be read at any moment."""

from marl_rail._compile.jit import inline, inner
from marl_rail.sim.deadlock import is_deadlocked
from marl_rail.sim.rail import Rail
from marl_rail.sim.state import DEADLOCK, SOLVED, State
from marl_rail.sim.tables import PAPER_REWARD, THOUSAND

SOLVED_SHARE = 0.5  # of the paper's reward; the rest is for the train's own speed


@inline
def _paper_score(rail: Rail, state: State, train: int) -> float:
    if state.clock[0].outcome != SOLVED:
        return 0.0
    own, service = state.trains[train], rail.services[train]
    taken = own.ready - service.start - own.shift
    speed = 1.0 - max(0, rail.final_delay(state, train)) / max(1, taken)
    return float(SOLVED_SHARE + (1.0 - SOLVED_SHARE) * speed)


@inner
def _delay_score(rail: Rail, state: State, train: int) -> float:
    rules = rail.rules[0]
    # Scaled so that the mean score of the trains is minus the episode's delay.
    weight = len(state.trains) / rules.departures / rail.services[train].priority
    value = -weight * rail.forecast_delay(state, train)
    if state.clock[0].outcome == DEADLOCK and is_deadlocked(rail, state, train):
        value -= rules.deadlock_penalty / THOUSAND
    return float(value)


@inline
def score(rail: Rail, state: State, train: int) -> float:
    return (
        _paper_score(rail, state, train) if rail.rules[0].reward == PAPER_REWARD else _delay_score(rail, state, train)
    )
