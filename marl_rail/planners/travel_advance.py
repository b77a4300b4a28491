"""Travel-advance heuristics: send trains on one station at a time, and take a move back when it ends in deadlock."""

import random
import threading
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.decisions import act
from marl_rail.sim.forecast import rival_claim
from marl_rail.sim.rail import Rail
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ON_RAILWAY, RUNNING, State, open_state, state_words
from marl_rail.sim.step import wait_until
from marl_rail.sim.tables import NEVER, Array
from marl_rail.sim.track import free_tracks, next_leg

FIXED_PRIORITY, CRITICAL_FIRST = range(2)
LOOK_AHEAD = 3  # legs: a rival may still be in the section before the disputed one
TICKS_BETWEEN_SNAPSHOTS = 120
SPREAD = 5  # ticks that each failed try adds to the range of an advance's next postponement


@inline
def _precedence(rail: Rail, state: State, train: int, station: int, order: int) -> int:
    """Lower goes first."""
    if order == FIXED_PRIORITY:
        return int(rail.services[train].priority)
    return int(rail.resources[station].tracks - state.usage[station].held)


@inline
def _gives_way(rail: Rail, state: State, train: int, order: int) -> bool:
    """Whether a train that goes first would want the section's last track before this one has cleared it."""
    own, now = state.trains[train], state.clock[0].now
    section = rail.legs[next_leg(rail, state, train)]
    if own.status != ON_RAILWAY or rail.resources[section.resource].is_station:
        return False
    if free_tracks(rail, state, section.resource) > 1:
        return False
    rank, cleared = _precedence(rail, state, train, rail.legs[own.leg].resource, order), now + section.duration
    for other in range(len(state.trains)):
        leg = rival_claim(rail, state, other, section.resource, cleared, LOOK_AHEAD)[0]
        # An overdue train is stuck, perhaps behind this one, so nobody waits for it.
        if leg == NONE or other == train or state.trains[other].ready < now:
            continue
        station = rail.legs[leg].previous  # a closure has none
        if station != NONE and _precedence(rail, state, other, rail.legs[station].resource, order) < rank:
            return True
    return False


@kernel
def _advance_until(rail: Rail, memory: Array, scratch: Array, order: int, not_before: Array, until: int) -> None:
    state = open_state(rail, memory, scratch)
    clock = state.clock[0]
    while clock.outcome == RUNNING and clock.now < until:
        retry = not_before[next_leg(rail, state, clock.turn)]
        if clock.now < retry:
            wait_until(rail, state, retry)
        else:
            act(rail, state, int(not _gives_way(rail, state, clock.turn, order)))


def _last_advance(simulation: Simulation, train: int) -> int:
    """The leg with which the train last set out: into a section, or onto the railway."""
    rail, leg = simulation.rail, int(simulation.state.trains["leg"][train])
    arrived = rail.resources["is_station"][rail.legs["resource"][leg]] and rail.legs["previous"][leg] != NONE
    return int(rail.legs["previous"][leg]) if arrived else leg


@dataclass(frozen=True)
class TravelAdvance(Policy):
    order: int
    seconds: float  # for each episode; when they run out, its deadlock stands

    kinds, always_in_turn = ("timetable",), True

    def settings(self, railway: Railway) -> dict[str, Any]:
        return {"seconds": self.seconds}

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        rail, memory, entered = simulation.rail, simulation.memory, simulation.state.journal["entered"]
        chance = random.Random(0)
        not_before, retries = np.full(len(rail.legs), -NEVER), Counter[int]()
        _advance_until(rail, memory, simulation.scratch, self.order, not_before, -NEVER)  # compiles, off the clock
        words, deadline = state_words(rail), time.perf_counter() + self.seconds
        snapshots: list[tuple[int, Array]] = []
        while not stop.is_set():
            if not simulation.done:
                snapshots.append((simulation.now, memory[:words].copy()))
                until = simulation.now + TICKS_BETWEEN_SNAPSHOTS
                _advance_until(rail, memory, simulation.scratch, self.order, not_before, until)
                continue
            if simulation.outcome != "deadlock" or time.perf_counter() > deadline:
                return
            # Take back the latest advance; where that has not helped, go further back.
            stuck = np.flatnonzero(simulation.deadlocked())
            advances = [_last_advance(simulation, int(train)) for train in stuck]
            leg = min(advances, key=lambda leg: (retries[leg], -entered[leg]))
            # Later postponements of these trains answered a situation that will now not arise.
            for service in rail.services[stuck]:
                holds = not_before[service["first_leg"] : service["last_leg"] + 1]
                holds[holds > entered[leg]] = -NEVER
            # Trains that were put off by the same time would meet in the same way again.
            not_before[leg] = (
                entered[leg] + max(1, rail.legs["duration"][leg]) + chance.randrange(1 + SPREAD * retries[leg])
            )
            retries[leg] += 1
            while len(snapshots) > 1 and snapshots[-1][0] > entered[leg]:
                snapshots.pop()
            memory[:words] = snapshots.pop()[1]
