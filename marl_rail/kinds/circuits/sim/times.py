"""Time on circuits: switches at meets, queues at terminals, the departures of open circuits, and crew changes.

A crew change stops every train and every process at once, so the simulator's clock just leaves it out.
"""

import math
from typing import Any

import numpy as np

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.events.track import next_leg
from marl_rail.sim.forecast import free_from
from marl_rail.sim.rng import scramble
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ON_RAILWAY, State
from marl_rail.sim.tables import CERTAIN, NEVER, THOUSAND, Record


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


@inline
def _next_terminal(rulebook: Rulebook, state: State, train: int) -> tuple[int, int]:
    """Return the train's next leg at a terminal, or NONE, and when it gets there if nothing holds it up."""
    service = rulebook.services[train]
    leg = next_leg(rulebook, state, train)
    time = free_from(state, train)
    for _ in range(service.first_leg, service.last_leg + 1):
        if leg == NONE:
            break
        if rulebook.own.duties[leg].terminal != NONE:
            return leg, time
        time += rulebook.legs[leg].duration
        leg = rulebook.legs[leg].next
    return NONE, time


@inner
def slack_at_terminal(rulebook: Rulebook, state: State, train: int) -> int:
    """Return how long the train would queue at its next terminal. Below 0, that is free for so long before it comes."""
    leg, arrival = _next_terminal(rulebook, state, train)
    if leg == NONE:
        return -NEVER
    terminal = rulebook.own.duties[leg].terminal
    busy = 0  # with all the trains that come before it
    first_arrival = NEVER
    last_done = 0
    for other in range(len(state.trains)):
        other_leg, time = _next_terminal(rulebook, state, other)
        if other_leg != NONE and rulebook.own.duties[other_leg].terminal == terminal and time < arrival:
            takes = rulebook.legs[other_leg].duration + rulebook.own.duties[other_leg].block
            busy += takes
            first_arrival = min(first_arrival, time)
            last_done = max(last_done, time + takes)
    free = state.usage[terminal].blocked_until
    if busy:
        free = max(max(free, first_arrival) + busy, last_done)
    return int(free - arrival)
