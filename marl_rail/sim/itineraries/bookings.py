"""The safety mask for fixed itineraries, after Doshi et al., IJCAI 2024.

Each train is booked into a berth: the multi-track resource that it holds or, on single track, the next one. A state is
safe when no berth is overbooked and every full one has a way out: a chain of its trains' next berths that ends at a
spare track or an exit. Within runs of single track, trains keep the order in which they entered.
On circuits the berths are the stations.
"""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.events.deadlock import begin_walk, push_unseen
from marl_rail.sim.events.track import free_tracks, next_leg
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import NOT_STARTED, ON_RAILWAY, State, open_scratch
from marl_rail.sim.tables import NEVER


@inline
def book(state: State, train: int, berth: int) -> None:
    """Move the train's booking. With the mask off a berth may be overbooked."""
    train_state = state.trains[train]
    if train_state.berth == berth:
        return
    if train_state.berth != NONE:
        usage = state.usage[train_state.berth]
        usage.booked -= 1
        if usage.first_booked == train:
            usage.first_booked = train_state.next_booked
        else:
            other = usage.first_booked
            while state.trains[other].next_booked != train:
                other = state.trains[other].next_booked
            state.trains[other].next_booked = train_state.next_booked
    train_state.berth = berth
    if berth != NONE:
        usage = state.usage[berth]
        usage.booked += 1
        train_state.next_booked = usage.first_booked
        usage.first_booked = train


@inline
def is_single(rulebook: Rulebook, leg: int) -> bool:
    """Tell whether the leg lies on single track, and so in no berth of its own."""
    return bool(rulebook.legs[leg].berth != rulebook.legs[leg].resource)


@inline
def in_run(rulebook: Rulebook, state: State, train: int) -> bool:
    """Tell whether the train is in a run of single track."""
    return bool(state.trains[train].status == ON_RAILWAY) and is_single(rulebook, state.trains[train].leg)


@inner
def needed_earlier(rulebook: Rulebook, state: State, resource: int, ticket: int) -> bool:
    """Tell whether a train that entered its run before `ticket` has yet to pass this single track."""
    for train in range(len(state.trains)):
        train_state = state.trains[train]
        if in_run(rulebook, state, train) and train_state.ticket < ticket:
            leg = rulebook.legs[train_state.leg].next
            while leg != NONE and leg != train_state.leg and is_single(rulebook, leg):
                if rulebook.legs[leg].resource == resource:
                    return True
                leg = rulebook.legs[leg].next
    return False


@inner
def has_way_out(rulebook: Rulebook, state: State, berth: int, newcomer_onward: int, vacated: int) -> bool:
    """Tell whether the full `berth` can be drained, once a newcomer has left `vacated` for it."""
    scratch = open_scratch(rulebook, state)
    height = push_unseen(scratch, begin_walk(scratch, berth), newcomer_onward)
    while height:
        height -= 1
        resource = scratch.stack[height]
        has_spare_track = state.usage[resource].booked < rulebook.resources[resource].tracks
        if resource == vacated or (resource != berth and has_spare_track):
            return True
        train = state.usage[resource].first_booked
        staying = 1 if resource == berth else 0  # the newcomer
        while train != NONE:
            if not rulebook.services[train].is_closure:  # which ends by itself, and so only counts as a spare track
                onward = rulebook.legs[state.trains[train].leg].onward
                if onward == NONE:
                    return True
                height = push_unseen(scratch, height, onward)
                staying = staying + 1
            train = state.trains[train].next_booked
        if staying < rulebook.resources[resource].tracks:
            return True
    return False


@inline
def _closures_waiting(rulebook: Rulebook, state: State, resource: int) -> int:
    """Count the closures of the resource that should have begun, which have the first claim on a track.

    They are listed after the trains.
    """
    count = 0
    train = len(state.trains) - 1
    while train >= 0 and rulebook.services[train].is_closure:
        train_state = state.trains[train]
        leg = rulebook.legs[rulebook.services[train].first_leg]
        overdue = train_state.status == NOT_STARTED and train_state.ready <= state.clock[0].now < leg.earliest
        if overdue and leg.resource == resource:
            count += 1
        train -= 1
    return count


@inline
def keeps_berths_safe(rulebook: Rulebook, state: State, train: int) -> bool:
    """Tell whether a safe state stays safe if the train moves on. Only the berth that it books can lose its way out."""
    if rulebook.services[train].is_closure:  # trains that are bound for its track can wait until it ends
        return True
    train_state = state.trains[train]
    entered = next_leg(rulebook, state, train)
    leg = rulebook.legs[entered]
    if rulebook.rules[0].long_runs and is_single(rulebook, entered):
        ticket = train_state.ticket if in_run(rulebook, state, train) else NEVER
        if needed_earlier(rulebook, state, leg.resource, ticket):
            return False
    if leg.berth == NONE or leg.berth == train_state.berth:
        return True
    spare = rulebook.resources[leg.berth].tracks - state.usage[leg.berth].booked
    spare -= _closures_waiting(rulebook, state, leg.berth)
    if spare != 1:
        return bool(spare > 1)
    return bool(leg.onward == NONE) or has_way_out(rulebook, state, leg.berth, leg.onward, train_state.berth)


@inner
def can_go_now(rulebook: Rulebook, state: State, train: int) -> bool:
    """Tell whether a train that is ready has its turn still to come. Waiting for any other could last for ever."""
    for slot in range(state.clock[0].due):
        if state.due[slot] == train:
            wanted = rulebook.legs[next_leg(rulebook, state, train)].resource
            return free_tracks(rulebook, state, wanted) > 0 and keeps_berths_safe(rulebook, state, train)
    return False
