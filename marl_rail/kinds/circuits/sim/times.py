"""Time on circuits: switches at meets, queues at terminals, the departures of open circuits, and crew changes.

A crew change stops every train and every process at once, so the simulator's clock just leaves it out.
"""

import math
from typing import Any

import numpy as np

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.rng import scramble
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ON_RAILWAY, State
from marl_rail.sim.tables import CERTAIN, THOUSAND, Record


@inline
def working_time(rules: Record, minute: int) -> int:
    """Return the tick of a minute of the day-and-night clock. Python may call this too."""
    since = minute - rules["crew_first"]
    if since <= 0:
        return minute
    changes = since // rules["crew_every"]
    rest = since % rules["crew_every"]
    return int(minute - changes * rules["crew_minutes"] - min(rest, rules["crew_minutes"]))


def clock_time(rules: Record, ticks: Any) -> Any:
    """Return the minute of the day-and-night clock for a tick, or for an array of them.

    What happens as a change begins, happens after it.
    """
    changes = 1 + (ticks - rules["crew_first"]) // (rules["crew_every"] - rules["crew_minutes"])
    return ticks + rules["crew_minutes"] * np.maximum(0, changes)


@inline
def drawn_duration(rulebook: Rulebook, state: State, train: int) -> int:
    """Return the length of the train's present leg, which is log-normal with the leg's mean and spread.

    Like a breakdown, it is the same under every policy.
    """
    train_state = state.trains[train]
    mean = rulebook.legs[train_state.leg].duration
    spread = rulebook.own.duties[train_state.leg].spread / THOUSAND
    if not (spread and mean):
        return int(mean)
    key = scramble(scramble(state.clock[0].seed, train), train_state.moves)
    radius = (1 + scramble(key, 2) % CERTAIN) / CERTAIN
    angle = scramble(key, 3) % CERTAIN / CERTAIN
    normal = math.sqrt(-2 * math.log(radius)) * math.cos(2 * math.pi * angle)
    variance = math.log1p((spread / mean) * (spread / mean))
    return max(1, int(mean * math.exp(math.sqrt(variance) * normal - variance / 2) + 0.5))


@inner
def _meets_waiting_train(rulebook: Rulebook, state: State, leg: int) -> bool:
    """Tell whether a train waits for the segment just left, from this side. The first of them will be slower on it."""
    segment = rulebook.legs[rulebook.legs[leg].previous]
    first = NONE
    for train in range(len(state.trains)):
        train_state = state.trains[train]
        if train_state.status == ON_RAILWAY and train_state.ready < state.clock[0].now and train_state.leg != leg:
            wanted = rulebook.legs[rulebook.legs[train_state.leg].next]
            opposing = wanted.resource == segment.resource and wanted.place != segment.place
            if opposing and (first == NONE or train_state.ready < state.trains[first].ready):
                first = train
    if first != NONE:
        state.trains[first].owed = rulebook.own.duties[leg].switch_waiting
    return first != NONE


@inline
def begin_duty(rulebook: Rulebook, state: State, train: int, stay: int) -> int:
    """Return when a stay of this length can begin, and charge the train all time since it was ready as waiting."""
    train_state = state.trains[train]
    duty = rulebook.own.duties[state.trains[train].leg]
    begins = state.clock[0].now + train_state.owed
    train_state.owed = 0
    if (duty.switch_waiting or duty.switch_priority) and _meets_waiting_train(rulebook, state, train_state.leg):
        begins += duty.switch_priority
    if duty.terminal != NONE:
        begins = max(begins, state.usage[duty.terminal].blocked_until)
        state.usage[duty.terminal].blocked_until = begins + stay + duty.block
    train_state.delay += begins - train_state.ready
    return int(begins)


@inline
def claim_departure(rulebook: Rulebook, state: State, train: int) -> int:
    """Return the tick of its circuit's first departure that has not passed, and that no other train has claimed."""
    service = rulebook.services[train]
    lead = state.trains[service.lead]
    while True:
        tick = working_time(rulebook.rules[0], service.first_departure + lead.departures * service.frequency)
        lead.departures += 1
        if tick >= state.clock[0].now:
            return tick
