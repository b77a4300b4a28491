"""A forecast says what would happen if no train held up another from now on."""

from typing import Any

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.railway.model import NONE
from marl_rail.sim.events.track import next_leg
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, State


@inline
def free_from(state: State, train: int) -> int:
    """Return the earliest tick of the train's next move."""
    return int(max(state.trains[train].ready, state.clock[0].now))


@inline
def may_leave(entered: Any, stay: Any, earliest: Any) -> Any:
    """Return when a train may leave: after its minimum stay, and never before its timetabled departure.

    It takes numbers or, from Python, arrays.
    """
    return np.maximum(entered + stay, earliest)


@inline
def through_leg(rulebook: Rulebook, state: State, train: int, leg: int, entered: int) -> int:
    """Return when the train may leave this leg of its itinerary."""
    return int(may_leave(entered, rulebook.legs[leg].duration, rulebook.legs[leg].earliest + state.trains[train].shift))


@inline
def lateness(rulebook: Rulebook, state: State, train: int, leg: int, left: int) -> int:
    """Return how late the train is if it leaves this leg at the tick `left`."""
    return int(max(0, left - rulebook.legs[leg].due - state.trains[train].shift))


@inline
def rival_claim(
    rulebook: Rulebook, state: State, train: int, resource: int, until: int, max_legs: int
) -> tuple[int, int]:
    """Return the leg in which a train with an itinerary next wants the resource, and when.

    The leg is NONE unless that is before `until`, and among its next `max_legs`.
    """
    if state.trains[train].ready >= until or state.trains[train].status == ARRIVED:
        return NONE, until
    leg = next_leg(rulebook, state, train)
    time = free_from(state, train)
    while leg != NONE and time < until and max_legs:
        if rulebook.legs[leg].resource == resource:
            return leg, time
        time = through_leg(rulebook, state, train, leg, time)
        leg = rulebook.legs[leg].next
        max_legs -= 1
    return NONE, until


@inline
def total_forecast(rulebook: Rulebook, state: State) -> float:
    """Return the forecast delay of all trains, weighted by priority."""
    total = 0.0
    for train in range(len(state.trains)):
        total += rulebook.forecast_delay(state, train) / rulebook.services[train].priority
    return total
