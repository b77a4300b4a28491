"""Where the trains of circuits stand when an episode begins."""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.chance import draw
from marl_rail.sim.movement import take_track
from marl_rail.sim.rail import Rail
from marl_rail.sim.rulebooks.circuit_times import claim_departure
from marl_rail.sim.safety.bookings import book, has_way_out
from marl_rail.sim.start import clear_tracks
from marl_rail.sim.state import NOT_STARTED, ON_RAILWAY, State

MOST_DRAWS = 200


@inner
def _stand(rail: Rail, state: State, train: int, leg: int) -> bool:
    """Put the train in this leg of its circuit, if the safety mask would let it be there."""
    own, step = state.trains[train], rail.legs[leg]
    if state.usage[step.resource].held >= rail.resources[step.resource].tracks:
        return False
    if step.berth != NONE:
        spare = rail.resources[step.berth].tracks - state.usage[step.berth].booked
        last = spare == 1 and step.onward != NONE
        if spare < 1 or (last and not has_way_out(rail, state, step.berth, step.onward, NONE)):
            return False
    take_track(rail, state, train, step.place, NONE)
    own.status, own.place, own.leg = ON_RAILWAY, step.place, leg
    book(state, train, step.berth)
    return True


@inline
def _stand_anywhere(rail: Rail, state: State, train: int) -> bool:
    """At a random station, and ready after a random part of the time to get there and be processed."""
    service, clock = rail.services[train], state.clock[0]
    legs = service.last_leg - service.first_leg + 1
    for _ in range(20 * legs):
        leg = service.first_leg + draw(clock, legs)
        step = rail.legs[leg]
        if step.berth == step.resource and _stand(rail, state, train, leg):
            state.trains[train].ready = draw(clock, rail.legs[step.previous].duration + step.duration)
            return True
    return False


@inner
def place_on_circuits(rail: Rail, state: State) -> bool:
    """First the trains whose positions are given, then the others of the closed circuits."""
    for _ in range(MOST_DRAWS):
        clear_tracks(state)
        placed = True
        for train in range(len(state.trains)):
            own, service = state.trains[train], rail.services[train]
            own.status, own.leg, own.berth = NOT_STARTED, NONE, NONE
            own.place, own.ready = service.origin, service.start
            if service.start_leg != NONE and not _stand(rail, state, train, service.start_leg):
                return False
        for train in range(len(state.trains)):
            if placed and state.trains[train].status == NOT_STARTED and not rail.services[train].frequency:
                placed = _stand_anywhere(rail, state, train)
        if placed:
            return True
    return False


@inline
def take_up_duty(rail: Rail, state: State, train: int) -> None:
    own = state.trains[train]
    if own.status == NOT_STARTED:
        own.ready = claim_departure(rail, state, train)
    elif rail.duties[own.leg].terminal != NONE:
        terminal = state.usage[rail.duties[own.leg].terminal]
        terminal.blocked_until = max(terminal.blocked_until, own.ready + rail.duties[own.leg].block)
