"""On a DISPLIB problem, a decision is worth the cost that it saves all trains against first come, first served."""

from typing import NamedTuple

import numpy as np

from marl_rail._compile.by_reference import address_of
from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.kinds.displib.sim.contests import PATIENCE, find_contests, is_routine, open_contests
from marl_rail.kinds.displib.sim.holding import operation_of
from marl_rail.kinds.displib.sim.operations import min_charge
from marl_rail.kinds.displib.sim.step import deadline_of
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.railway.model import NONE
from marl_rail.sim.counterfactual import delay_after
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import WAIT, State, new_scratch, open_state, state_words
from marl_rail.sim.tables import THOUSAND, Array, Record, record

HORIZON = 3600  # seconds for which each rollout is played
MIN_STAKE = 100  # seconds of the train's delay
MAX_CREDIT = 4.0
IDLE = -0.5  # for deviating from the default action with nobody to give way to
DEVIATION_COST = -0.04  # for deviating from it at all

RIVAL = record("train", "operation", "arrival")  # it is forecast to start that operation at the tick `arrival`


class GivingWay(NamedTuple):
    """A rollout for `delay_after` in which the train waits until its rival has started an operation. All others go."""

    train: int
    waits_until: int
    ends_at: int
    salt: int
    rival: int
    operation: int
    gives_up_at: int  # from this tick the train waits no longer

    @inline
    def choose(self, rulebook: Rulebook, state: State) -> int:
        clock = state.clock[0]
        still_patient = clock.turn == self.train and clock.now < self.gives_up_at
        if still_patient and operation_of(state, self.rival) < self.operation:
            return WAIT
        return rulebook.shortest_move(state, clock.turn, clock.allowed)


@inner
def _cost_after(
    rulebook: OperationRules,
    memory: Array,
    scratch: Array,
    copy: Array,
    train: int,
    action: int,
    rival: Record,
    horizon: int,
) -> float:
    """Return the problem's cost once the action has been played out. `rival` matters only for a wait."""
    state = open_state(rulebook, memory, scratch)
    now = state.clock[0].now
    gives_up_at = min(now, state.trains[train].gave_way) + PATIENCE if action == WAIT else now
    waits_until = min(rival.arrival + 1, gives_up_at, deadline_of(rulebook, state, train))
    trial = address_of(GivingWay(train, waits_until, now + horizon, 0, rival.train, rival.operation, gives_up_at))
    cost = delay_after(rulebook, memory, scratch, copy, trial, action)
    if rulebook.has_failed(open_state(rulebook, copy, scratch)):
        cost += rulebook.rules[0].deadlock_penalty / THOUSAND
    return cost


@inline
def _strongest_contest(rulebook: OperationRules, state: State, train: int, way: int) -> int:
    """Return the row of the contest in which the rival has the best case for going first, or NONE."""
    strongest = NONE
    best_case = -1.0
    for row in range(find_contests(rulebook, state, train, way)):
        contest = open_contests(state).found[row]
        case = (contest.cost + contest.delay / 10) / (1 + contest.own_cost + contest.own_delay / 10)
        if not contest.needs_its_place and case > best_case:
            strongest = row
            best_case = case
    return strongest


@inline
def _are_alike(rulebook: OperationRules, state: State, train: int, way: int, other: int) -> bool:
    """Tell whether the other way costs the train the same, and holds nobody up either."""
    now = state.clock[0].now
    as_cheap = min_charge(rulebook.own.operations[other], now) == min_charge(rulebook.own.operations[way], now)
    return as_cheap and is_routine(rulebook, state, train, other)


@inner
def _saving(
    rulebook: OperationRules,
    memory: Array,
    scratch: Array,
    copy: Array,
    rival: Record,
    train: int,
    action: int,
    horizon: int,
) -> float:
    """Return the credit for one decision. `rival` is room for a contest, since rollouts overwrite those found."""
    state = open_state(rulebook, memory, scratch)
    default_action = rulebook.shortest_move(state, train, rulebook.allowed_moves(state, train))
    if default_action in (action, WAIT):
        return 0.0
    way = rulebook.target_of(state, train, default_action)
    stake = MIN_STAKE * max(1, rulebook.own.operations[way].slope)
    strongest = _strongest_contest(rulebook, state, train, way)
    if strongest != NONE:
        contest = open_contests(state).found[strongest]
        rival.train = contest.train
        rival.operation = contest.operation
        rival.arrival = contest.arrival
        stake += abs(contest.own_cost - contest.cost)
    elif action == WAIT or _are_alike(rulebook, state, train, way, rulebook.target_of(state, train, action)):
        return IDLE
    by_default = _cost_after(rulebook, memory, scratch, copy, train, default_action, rival, horizon)
    as_chosen = _cost_after(rulebook, memory, scratch, copy, train, action, rival, horizon)
    # Dividing by what is plain to see keeps the sign. Otherwise the many plain cases would end all exploring.
    return DEVIATION_COST + min(MAX_CREDIT, max(-MAX_CREDIT, (by_default - as_chosen) / stake))


@kernel
def _fill_savings(
    rulebook: OperationRules,
    memory: Array,
    scratch: Array,
    copy: Array,
    rival: Array,
    horizon: int,
    episodes: Array,
    trains: Array,
    actions: Array,
    savings: Array,
) -> None:
    for k in range(len(trains)):
        savings[k] = _saving(rulebook, memory[episodes[k]], scratch, copy, rival[0], trains[k], actions[k], horizon)


def judge_decisions(
    rulebook: OperationRules, memory: Array, episodes: Array, trains: Array, actions: Array, horizon: int = HORIZON
) -> Array:
    """Return the credit for `actions[k]` of `trains[k]` in the state `memory[episodes[k]]`."""
    savings = np.zeros(len(trains))
    copy = np.empty(state_words(rulebook), np.int64)
    rival = np.zeros(1, RIVAL)
    _fill_savings(rulebook, memory, new_scratch(rulebook), copy, rival, horizon, episodes, trains, actions, savings)
    return savings
