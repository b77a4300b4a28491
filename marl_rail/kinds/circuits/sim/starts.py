"""Choose where the trains of circuits stand when an episode begins."""

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.circuits.sim.times import claim_departure
from marl_rail.railway.model import NONE
from marl_rail.sim.events.movement import take_track
from marl_rail.sim.itineraries.bookings import book, has_way_out
from marl_rail.sim.rng import draw
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.start import clear_tracks
from marl_rail.sim.state import NOT_STARTED, ON_RAILWAY, State

MAX_DRAWS = 200


@inner
def _stand(rulebook: Rulebook, state: State, train: int, leg: int) -> bool:
    """Put the train in this leg of its circuit, if the safety mask would let it be there."""
    train_state = state.trains[train]
    step = rulebook.legs[leg]
    if state.usage[step.resource].held >= rulebook.resources[step.resource].tracks:
        return False
    if step.berth != NONE:
        spare = rulebook.resources[step.berth].tracks - state.usage[step.berth].booked
        last = spare == 1 and step.onward != NONE
        if spare < 1 or (last and not has_way_out(rulebook, state, step.berth, step.onward, NONE)):
            return False
    take_track(rulebook, state, train, step.place, NONE)
    train_state.status = ON_RAILWAY
    train_state.place = step.place
    train_state.leg = leg
    book(state, train, step.berth)
    return True


@inline
def _stand_anywhere(rulebook: Rulebook, state: State, train: int) -> bool:
    """Put the train at a random station, ready after a random part of the time to get there and be processed."""
    service = rulebook.services[train]
    clock = state.clock[0]
    legs = service.last_leg - service.first_leg + 1
    for _ in range(20 * legs):
        leg = service.first_leg + draw(clock, legs)
        step = rulebook.legs[leg]
        if step.berth == step.resource and _stand(rulebook, state, train, leg):
            state.trains[train].ready = draw(clock, rulebook.legs[step.previous].duration + step.duration)
            return True
    return False


@inner
def place_on_circuits(rulebook: Rulebook, state: State) -> bool:
    """Place the trains whose positions are given, then the others of closed circuits. Tell whether all fit."""
    for _ in range(MAX_DRAWS):
        clear_tracks(state)
        placed = True
        for train in range(len(state.trains)):
            train_state = state.trains[train]
            service = rulebook.services[train]
            train_state.status = NOT_STARTED
            train_state.leg = NONE
            train_state.berth = NONE
            train_state.place = service.origin
            train_state.ready = service.start
            if service.start_leg != NONE and not _stand(rulebook, state, train, service.start_leg):
                return False
        for train in range(len(state.trains)):
            if placed and state.trains[train].status == NOT_STARTED and not rulebook.services[train].frequency:
                placed = _stand_anywhere(rulebook, state, train)
        if placed:
            return True
    return False


@inline
def take_up_duty(rulebook: Rulebook, state: State, train: int) -> None:
    """Give a train outside its first departure, and let one that stands in a terminal block it."""
    train_state = state.trains[train]
    if train_state.status == NOT_STARTED:
        train_state.ready = claim_departure(rulebook, state, train)
    elif rulebook.own.duties[train_state.leg].terminal != NONE:
        duty = rulebook.own.duties[train_state.leg]
        terminal = state.usage[duty.terminal]
        terminal.blocked_until = max(terminal.blocked_until, train_state.ready + duty.block)
