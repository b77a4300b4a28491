"""The trains that will want the next section while this one is in it: when they come, and what waiting would cost."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.errors import require_whole
from marl_rail.observations.base import Observation, blank
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.forecast import free_from, lateness, rival_claim, through_leg
from marl_rail.sim.rail import Rail
from marl_rail.sim.rulebooks import require_kind
from marl_rail.sim.safety.bookings import can_go_now
from marl_rail.sim.state import ON_RAILWAY, State, new_scratch, open_state
from marl_rail.sim.tables import NEVER, Array, Record, record
from marl_rail.sim.track import free_tracks, is_free, next_leg, tracks_of

LOOK_AHEAD = 10  # legs of each other train
RIVAL = record("train", "leg", "arrival")  # it would enter the section, its `leg`, at the tick `arrival`

(
    PRESENT,
    OPPOSING,
    ARRIVAL,  # as a share of the observer's time in the section
    DISTANCE,
    BALANCE,  # the rival's share of the two costs
    ALLIES,  # other rivals in the observer's direction
    OPPONENTS,
    ROOM_HERE,  # tracks that are not booked
    ROOM_THERE,
    DOUBLE_TRACK,
    WAITED,
) = range(11)
# Then the same figures for the observer, if it gives way, and for the rival, if it has to.
OWN, OTHER = 11, 19
WAIT, COST, WEIGHT, STOPS, SLACK, RUN, NEXT_RUN, LATE = range(8)
FEATURES = 27


class TrafficObservation(Observation):
    """A row for each of the first `rivals` to arrive, with zeros for none. Times and costs are on log scales.

    Arrivals assume that each train runs on unhindered. Only a train about to take a section's last track has rivals.
    """

    def __init__(self, railway: Railway, rivals: int = 4) -> None:
        super().__init__(railway)
        require_kind(railway, ("timetable",), "obs=traffic")
        require_whole(1, 100, rivals=rivals)
        self.space = Box(0, 1, (rivals, FEATURES), np.float32)

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        _fill(self.rail, memory, new_scratch(self.rail), episodes, trains, np.zeros(self.space.shape[0], RIVAL), out)


@inline
def squash(value: float, full: float) -> float:
    return min(1.0, math.log1p(max(0.0, value)) / math.log1p(full))


def cost_of(features: Any) -> Any:
    """The weighted minutes that a COST feature stands for."""
    return np.expm1(features * math.log1p(3000))


@inline
def _added_delay(rail: Rail, state: State, train: int, leg: int, entry: int, wait: int) -> int:
    """Over all departures, if the train enters the section `leg` not at `entry` but `wait` later."""
    time, held, station = entry, entry + wait, rail.legs[leg].previous
    delay = lateness(rail, state, train, station, held) - lateness(rail, state, train, station, time)
    for k in range(leg, rail.services[train].last_leg + 1):
        time, held = through_leg(rail, state, train, k, time), through_leg(rail, state, train, k, held)
        if held == time:
            break
        delay += lateness(rail, state, train, k, held) - lateness(rail, state, train, k, time)
    return int(delay)


@inline
def _describe(rail: Rail, state: State, train: int, leg: int, entry: int, wait: int, out: Array) -> float:
    """Return the weighted cost of the wait."""
    section, weight = rail.legs[leg], 1 / rail.services[train].priority
    cost = weight * _added_delay(rail, state, train, leg, entry, wait)
    out[WAIT], out[COST], out[WEIGHT] = squash(wait, 120), squash(cost, 3000), weight
    out[STOPS], out[RUN] = squash((rail.services[train].last_leg - leg) / 2, 60), squash(section.duration, 60)
    if section.next != NONE:
        station, shift = rail.legs[section.next], state.trains[train].shift
        slack = min(station.due + shift - entry - section.duration - station.duration, 1000)
        out[SLACK], out[LATE] = squash(slack, 60), squash(-slack, 300)
        if station.next != NONE:
            out[NEXT_RUN] = squash(station.duration + rail.legs[station.next].duration, 60)
    return float(cost)


@inline
def _find_rivals(rail: Rail, state: State, train: int, section: int, until: int, rivals: Array) -> int:
    now, count = state.clock[0].now, 0
    for other in range(len(state.trains)):
        leg, time = rival_claim(rail, state, other, section, until, LOOK_AHEAD)
        if leg == NONE or other == train or rail.services[other].is_closure:
            continue
        if state.trains[other].ready > now or can_go_now(rail, state, other):
            slot, count = count, min(count + 1, len(rivals))
            while slot and rivals[slot - 1].arrival > time:
                if slot < count:
                    rivals[slot] = rivals[slot - 1]
                slot -= 1
            if slot < count:
                rivals[slot].train, rivals[slot].leg, rivals[slot].arrival = other, leg, time
    return count


@inline
def _other_track_opens(rail: Rail, state: State, section: int) -> int:
    time = NEVER
    for track in tracks_of(rail, section):
        holder = state.tracks[track].train
        if holder != NONE:
            time = min(time, free_from(state, holder) + rail.rules[0].headway)
        elif not is_free(state, track):
            time = min(time, state.tracks[track].free_at)
    return time


@inline
def _room(rail: Rail, state: State, leg: int) -> float:
    station = rail.legs[leg].resource
    return float(min(3, max(0, rail.resources[station].tracks - state.usage[station].booked)) / 3)


@inline
def _direction(rail: Rail, leg: Record) -> int:
    return int(rail.places[leg.place].direction)


@inner
def write_traffic(rail: Rail, state: State, train: int, rivals: Array, out: Array) -> int:
    """Fill as many rows of `rivals` and `out` as there are rivals, and return that number."""
    own, now, headway = state.trains[train], state.clock[0].now, rail.rules[0].headway
    leg = next_leg(rail, state, train)
    if own.status != ON_RAILWAY or leg == NONE or rail.resources[rail.legs[leg].resource].is_station:
        return 0
    section = rail.legs[leg]
    if free_tracks(rail, state, section.resource) != 1:
        return 0
    other_track = _other_track_opens(rail, state, section.resource)
    cleared = min(other_track, now + section.duration + headway)
    count = _find_rivals(rail, state, train, section.resource, cleared, rivals)
    opponents = 0
    for k in range(count):
        opponents += _direction(rail, rail.legs[rivals[k].leg]) != _direction(rail, section)
    for k in range(count):
        rival, row = rivals[k], out[k]
        blank(row)
        wait = min(other_track, rival.arrival + rail.legs[rival.leg].duration + headway) - now
        own_cost = _describe(rail, state, train, leg, now, wait, row[OWN:])
        cost = _describe(rail, state, rival.train, rival.leg, rival.arrival, cleared - rival.arrival, row[OTHER:])
        row[PRESENT], row[BALANCE] = 1, (cost + 0.1) / (cost + own_cost + 0.2)
        row[OPPOSING] = _direction(rail, rail.legs[rival.leg]) != _direction(rail, section)
        row[ARRIVAL] = (rival.arrival - now) / (cleared - now)
        row[DISTANCE] = min(1.0, abs(rival.leg - next_leg(rail, state, rival.train)) / LOOK_AHEAD)
        row[OPPONENTS], row[ALLIES] = opponents / len(rivals), (count - opponents) / len(rivals)
        row[ROOM_HERE], row[ROOM_THERE] = _room(rail, state, own.leg), _room(rail, state, section.next)
        row[DOUBLE_TRACK], row[WAITED] = rail.resources[section.resource].tracks > 1, squash(now - own.ready, 120)
    return count


@kernel
def _fill(rail: Rail, memory: Array, scratch: Array, episodes: Array, trains: Array, rivals: Array, out: Array) -> None:
    for k in range(len(trains)):
        blank(out[k])
        write_traffic(rail, open_state(rail, memory[episodes[k]], scratch), trains[k], rivals, out[k])
