"""A train sees those that will want the next section while it is there: when they come, and what waiting would cost."""

import math
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box

from marl_rail._compile.jit import inline, inner
from marl_rail.errors import require_whole
from marl_rail.kinds.lines.sim.rivals import LOOK_AHEAD, RIVAL, find_rivals
from marl_rail.kinds.lines.sim.rulebook import TimetableRulebook
from marl_rail.observations.base import Observation, blank, row_kernel
from marl_rail.observations.names import group, prefixed
from marl_rail.observations.registry import register_observation
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.events.track import next_leg
from marl_rail.sim.registry import require_rulebook
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import State, new_scratch
from marl_rail.sim.tables import Array, Record

PRESENT, OPPOSING, ARRIVAL, DISTANCE, BALANCE, ALLIES, OPPONENTS = range(7)
ROOM_HERE, ROOM_THERE, DOUBLE_TRACK, WAITED = range(7, 11)
# Then the same figures for the observer, if it gives way, and for the rival, if it has to.
OWN = 11
OTHER = 19
WAIT, COST, WEIGHT, STOPS, SLACK, RUN, NEXT_RUN, LATE = range(8)
FEATURES = 27

RIVAL_MEANINGS = {
    "present": "The row describes a rival: a train that wants the next section before the observer has left it",
    "opposing": "The rival runs against the observer",
    "arrival": "When it comes, as a share of the observer's time in the section",
    "distance": "How many places it still is from the section",
    "balance": "The rival's share of the sum of `own.cost` and `other.cost`",
    "allies": "How many rivals run in the observer's direction",
    "opponents": "How many rivals run against it",
    "room_here": "How many tracks of the observer's station are not booked",
    "room_there": "How many tracks of the next station are not booked",
    "double_track": "The section has more than one track",
    "waited": "How long the observer has waited",
}
COST_MEANINGS = {
    "wait": "How long the train would wait if it gave way. WHO is `own` for the observer, or `other` for the rival",
    "cost": "The weighted delay that this wait would cause it",
    "weight": "1 divided by its priority",
    "stops": "How many stations it has left",
    "slack": "The time that it has to spare at the next station",
    "run": "Its running time in the section",
    "next_run": "Its time in the next station and the section after that",
    "late": "How late it would leave the next station",
}


class TrafficObservation(Observation):
    """Each of the first `rivals` to arrive has a row, and spare rows are zero. Times and costs are on log scales."""

    has_picture = False
    feature_meanings = RIVAL_MEANINGS | prefixed("WHO", COST_MEANINGS)
    option_meanings: ClassVar = {
        "rivals": "The most rivals that a train sees, each in a row",
    }

    def __init__(self, railway: Railway, rivals: int = 4) -> None:
        super().__init__(railway)
        require_rulebook(railway, (TimetableRulebook,), "obs=traffic")
        require_whole(1, 100, rivals=rivals)
        self.space = Box(0, 1, (rivals, FEATURES), np.float32)

    def feature_names(self) -> list[str]:
        return list(RIVAL_MEANINGS) + group("own", COST_MEANINGS) + group("other", COST_MEANINGS)

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        rivals = np.zeros(self.space.shape[0], RIVAL)
        out[:] = 0
        _fill(self.rulebook, memory, new_scratch(self.rulebook), episodes, trains, out, (rivals,))


@inline
def squash(value: float, full: float) -> float:
    """Put a value on a log scale from 0 to 1, which ends at `full`."""
    return min(1.0, math.log1p(max(0.0, value)) / math.log1p(full))


def cost_of(features: Any) -> Any:
    """Return the weighted minutes that a COST feature stands for."""
    return np.expm1(features * math.log1p(3000))


@inline
def _describe(
    rulebook: Rulebook, state: State, train: int, leg: int, entry: int, wait: int, delay: int, out: Array
) -> float:
    """Describe a train that would wait before the section `leg`, and return the weighted cost of that wait."""
    section = rulebook.legs[leg]
    weight = 1 / rulebook.services[train].priority
    cost = weight * delay
    out[WAIT] = squash(wait, 120)
    out[COST] = squash(cost, 3000)
    out[WEIGHT] = weight
    out[STOPS] = squash((rulebook.services[train].last_leg - leg) / 2, 60)
    out[RUN] = squash(section.duration, 60)
    if section.next != NONE:
        station = rulebook.legs[section.next]
        shift = state.trains[train].shift
        slack = min(station.due + shift - entry - section.duration - station.duration, 1000)
        out[SLACK] = squash(slack, 60)
        out[LATE] = squash(-slack, 300)
        if station.next != NONE:
            out[NEXT_RUN] = squash(station.duration + rulebook.legs[station.next].duration, 60)
    return float(cost)


@inline
def _room(rulebook: Rulebook, state: State, leg: int) -> float:
    station = rulebook.legs[leg].resource
    return float(min(3, max(0, rulebook.resources[station].tracks - state.usage[station].booked)) / 3)


@inline
def _direction(rulebook: Rulebook, leg: Record) -> int:
    return int(rulebook.places[leg.place].direction)


@inner
def write_traffic(rulebook: Rulebook, state: State, train: int, out: Array, rivals: Array) -> int:
    """Fill as many rows of `rivals` and `out` as there are rivals, and return that number."""
    count = find_rivals(rulebook, state, train, rivals)
    if not count:
        return 0
    train_state = state.trains[train]
    now = state.clock[0].now
    leg = next_leg(rulebook, state, train)
    section = rulebook.legs[leg]
    opponents = 0
    for number in range(count):
        opponents += _direction(rulebook, rulebook.legs[rivals[number].leg]) != _direction(rulebook, section)
    for number in range(count):
        rival = rivals[number]
        row = out[number]
        blank(row)
        own_cost = _describe(rulebook, state, train, leg, now, rival.own_wait, rival.own_delay, row[OWN:])
        cost = _describe(rulebook, state, rival.train, rival.leg, rival.arrival, rival.wait, rival.delay, row[OTHER:])
        row[PRESENT] = 1
        row[BALANCE] = (cost + 0.1) / (cost + own_cost + 0.2)
        row[OPPOSING] = _direction(rulebook, rulebook.legs[rival.leg]) != _direction(rulebook, section)
        row[ARRIVAL] = (rival.arrival - now) / (rival.arrival + rival.wait - now)
        row[DISTANCE] = min(1.0, abs(rival.leg - next_leg(rulebook, state, rival.train)) / LOOK_AHEAD)
        row[OPPONENTS] = opponents / len(rivals)
        row[ALLIES] = (count - opponents) / len(rivals)
        row[ROOM_HERE] = _room(rulebook, state, train_state.leg)
        row[ROOM_THERE] = _room(rulebook, state, section.next)
        row[DOUBLE_TRACK] = rulebook.resources[section.resource].tracks > 1
        row[WAITED] = squash(now - train_state.ready, 120)
    return count


_fill = row_kernel(write_traffic)
register_observation("traffic", TrafficObservation)
