"""Travel-advance heuristics send trains on one station at a time, and take a move back when it ends in deadlock."""

import random
import threading
import time
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.kinds.lines.sim.rulebook import TimetableRulebook
from marl_rail.planners.episode_policy import EpisodePolicy
from marl_rail.planners.policy import register_policy
from marl_rail.planners.search.planner import DEFAULT_SECONDS
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.decisions import act
from marl_rail.sim.events.step import wait_until
from marl_rail.sim.events.track import free_tracks, next_leg
from marl_rail.sim.forecast import rival_claim
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import GO, ON_RAILWAY, RUNNING, WAIT, State, open_state, state_words
from marl_rail.sim.tables import NEVER, Array

FIXED_PRIORITY, CRITICAL_FIRST = range(2)
LOOK_AHEAD = 3  # legs: a rival may still be in the section before the disputed one
TICKS_BETWEEN_SNAPSHOTS = 120
SPREAD = 5  # ticks that each failed try adds to the range of an advance's next postponement


@inline
def _precedence(rulebook: Rulebook, state: State, train: int, station: int, order: int) -> int:
    """Return the rank of a train in a station. The lower rank goes first."""
    if order == FIXED_PRIORITY:
        return int(rulebook.services[train].priority)
    return int(rulebook.resources[station].tracks - state.usage[station].held)


@inline
def _gives_way(rulebook: Rulebook, state: State, train: int, order: int) -> bool:
    """Tell whether a train that goes first would want the section's last track before this one has cleared it."""
    train_state = state.trains[train]
    now = state.clock[0].now
    section = rulebook.legs[next_leg(rulebook, state, train)]
    if train_state.status != ON_RAILWAY or rulebook.resources[section.resource].is_station:
        return False
    if free_tracks(rulebook, state, section.resource) > 1:
        return False
    rank = _precedence(rulebook, state, train, rulebook.legs[train_state.leg].resource, order)
    cleared = now + section.duration
    for other in range(len(state.trains)):
        leg = rival_claim(rulebook, state, other, section.resource, cleared, LOOK_AHEAD)[0]
        # An overdue train is stuck, perhaps behind this one, so nobody waits for it.
        if leg == NONE or other == train or state.trains[other].ready < now:
            continue
        station = rulebook.legs[leg].previous  # a closure has none
        if station != NONE and _precedence(rulebook, state, other, rulebook.legs[station].resource, order) < rank:
            return True
    return False


@kernel
def _advance_until(
    rulebook: Rulebook, memory: Array, scratch: Array, order: int, not_before: Array, until: int
) -> None:
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    while clock.outcome == RUNNING and clock.now < until:
        retry = not_before[next_leg(rulebook, state, clock.turn)]
        if clock.now < retry:
            wait_until(rulebook, state, retry)
        else:
            action = WAIT if _gives_way(rulebook, state, clock.turn, order) else GO
            act(rulebook, state, action)


def _last_advance(simulation: Simulation, train: int) -> int:
    """Return the leg with which the train last set out: into a section, or onto the railway."""
    rulebook = simulation.rulebook
    leg = int(simulation.state.trains["leg"][train])
    arrived = (
        rulebook.resources["is_station"][rulebook.legs["resource"][leg]] and rulebook.legs["previous"][leg] != NONE
    )
    return int(rulebook.legs["previous"][leg]) if arrived else leg


def _postpone_an_advance(simulation: Simulation, not_before: Array, retries: Counter[int], rng: random.Random) -> int:
    """Put off the last advance of one deadlocked train, and return the leg with which it set out."""
    rulebook = simulation.rulebook
    entered = simulation.state.journal["entered"]
    # Take back the latest advance; where that has not helped, go further back.
    stuck = np.flatnonzero(simulation.deadlocked())
    advances = [_last_advance(simulation, int(train)) for train in stuck]
    leg = min(advances, key=lambda leg: (retries[leg], -entered[leg]))
    # Later postponements of these trains answered a situation that will now not arise.
    for service in rulebook.services[stuck]:
        holds = not_before[service["first_leg"] : service["last_leg"] + 1]
        holds[holds > entered[leg]] = -NEVER
    # Trains that were put off by the same time would meet in the same way again.
    jitter = rng.randrange(1 + SPREAD * retries[leg])
    not_before[leg] = entered[leg] + max(1, rulebook.legs["duration"][leg]) + jitter
    retries[leg] += 1
    return leg


@dataclass(frozen=True)
class TravelAdvance(EpisodePolicy):
    """Gives contested sections away by `order`, and backtracks out of deadlocks."""

    order: int
    seconds: float  # for each episode; when they run out, its deadlock stands

    rulebooks = (TimetableRulebook,)
    always_in_turn = True

    def settings(self, railway: Railway) -> dict[str, Any]:
        return {"seconds": self.seconds}

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        rulebook = simulation.rulebook
        memory = simulation.memory
        entered = simulation.state.journal["entered"]
        rng = random.Random(0)
        not_before = np.full(len(rulebook.legs), -NEVER)
        retries = Counter[int]()
        _advance_until(rulebook, memory, simulation.scratch, self.order, not_before, -NEVER)  # compiles, off the clock
        words = state_words(rulebook)
        deadline = time.perf_counter() + self.seconds
        snapshots: list[tuple[int, Array]] = []
        while not stop.is_set():
            if not simulation.done:
                snapshots.append((simulation.now, memory[:words].copy()))
                until = simulation.now + TICKS_BETWEEN_SNAPSHOTS
                _advance_until(rulebook, memory, simulation.scratch, self.order, not_before, until)
                continue
            if simulation.outcome != "deadlock" or time.perf_counter() > deadline:
                return
            leg = _postpone_an_advance(simulation, not_before, retries, rng)
            while len(snapshots) > 1 and snapshots[-1][0] > entered[leg]:
                snapshots.pop()
            memory[:words] = snapshots.pop()[1]


register_policy("tah_fp", partial(TravelAdvance, FIXED_PRIORITY, seconds=DEFAULT_SECONDS))
register_policy("tah_cf", partial(TravelAdvance, CRITICAL_FIRST, seconds=DEFAULT_SECONDS))
