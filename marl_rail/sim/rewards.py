"""Rewards. A reward is the change in a train's score, so it can be read at any moment."""

import math
from functools import lru_cache
from numbers import Real
from typing import ClassVar

import numpy as np

from marl_rail._compile.jit import hot_kernel, inline, inner
from marl_rail.errors import InputError, require
from marl_rail.railway.model import NONE, REWARDS, Railway
from marl_rail.sim.deadlock import is_deadlocked
from marl_rail.sim.rail import Rail
from marl_rail.sim.snapshot import Snapshot, snapshot_of
from marl_rail.sim.state import ARRIVED, DEADLOCK, RUNNING, SOLVED, State, new_scratch, open_state
from marl_rail.sim.tables import THOUSAND, Array

PAPER, DELAY, SETTLED = range(3)
SOLVED_SHARE = 0.5  # of the paper's reward; the rest is for the train's own speed


class Reward:
    """To add one, write `score` and call `register_reward`. Many episodes share one object, so it keeps no history."""

    ends_on_arrival: ClassVar[bool] = True  # False: a train stays to the end of the episode, and is paid until then
    only_at_the_end: ClassVar[bool] = False  # every score is 0 until then
    costs_only: ClassVar[bool] = False  # scores are minutes lost, which a learner must scale and not put off
    compiled: ClassVar[int] = NONE  # the number under which batches work it out inside their step

    def __init__(self, railway: Railway) -> None:
        self.railway = railway

    def score(self, snapshot: Snapshot, train: int) -> float:
        """All that the train with this number has earned so far."""
        raise NotImplementedError

    def scores(self, rail: Rail, memory: Array, scratch: Array, trains: range) -> Array:
        """Of `trains`, in one state. Built-in rewards compile this."""
        snapshot = snapshot_of(rail, memory)
        values = [self.score(snapshot, train) for train in trains]
        for value in values:
            if not (isinstance(value, Real | np.bool_) and math.isfinite(value)):
                raise InputError(f"{type(self).__name__}.score gave {value!r}, not a finite number")
        return np.array(values, float)


def register_reward(name: str, kind: type[Reward]) -> None:
    """Make `rules.reward=name` available in this process."""
    require(isinstance(kind, type) and issubclass(kind, Reward), f"{kind!r} is not a subclass of Reward")
    REWARDS.add(name, kind, kind)


def reward_of(railway: Railway) -> Reward:
    return _made(REWARDS[railway.rules.reward], railway)


@lru_cache(maxsize=256)
def _made(kind: type[Reward], railway: Railway) -> Reward:
    return kind(railway)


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
    if rail.rules[0].reward == SETTLED and state.clock[0].outcome == RUNNING and state.trains[train].status != ARRIVED:
        return 0.0
    return _paper_score(rail, state, train) if rail.rules[0].reward == PAPER else _delay_score(rail, state, train)


@hot_kernel
def _fill_scores(rail: Rail, memory: Array, scratch: Array, first: int, scores: Array) -> None:
    state = open_state(rail, memory, scratch)
    for k in range(len(scores)):
        scores[k] = score(rail, state, first + k)


class CompiledReward(Reward):
    def score(self, snapshot: Snapshot, train: int) -> float:
        rail, memory = snapshot._source
        return float(self.scores(rail, memory, new_scratch(rail), range(train, train + 1))[0])

    def scores(self, rail: Rail, memory: Array, scratch: Array, trains: range) -> Array:
        scores = np.empty(len(trains))
        _fill_scores(rail, memory, scratch, trains.start, scores)
        return scores


class Paper(CompiledReward):
    compiled, ends_on_arrival, only_at_the_end = PAPER, False, True


class Delay(CompiledReward):
    compiled, costs_only = DELAY, True


class Settled(Delay):
    """Flatland's reward: a train pays its delay once, when it arrives or the episode ends."""

    compiled = SETTLED


register_reward("paper", Paper)
register_reward("delay", Delay)
register_reward("flatland", Settled)
