"""Where a train may go in the present state, and which tracks are free."""

from marl_rail._compile.jit import inline
from marl_rail.railway.model import NONE
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import NOT_STARTED, ON_RAILWAY, State
from marl_rail.sim.tables import NEVER

UNCONGESTED = 2  # free tracks


@inline
def next_leg(rulebook: Rulebook, state: State, train: int) -> int:
    """Return the leg of its itinerary that the train enters next, or NONE in its last."""
    if state.trains[train].status == NOT_STARTED:
        return int(rulebook.services[train].first_leg)
    return int(rulebook.legs[state.trains[train].leg].next)


@inline
def actions_from(rulebook: Rulebook, place: int) -> range:
    """Return a range that covers the actions that lead on from the place.

    On plain track that is one, which spares trying all four.
    """
    return range(rulebook.places[place].first_action, rulebook.places[place].last_action + 1)


@inline
def route_step(rulebook: Rulebook, place: int, destination: int, action: int) -> int:
    """Return the place after `place`, or NONE where there is none or the destination would be lost."""
    successor = int(rulebook.successors[place, action])
    return NONE if successor == NONE or rulebook.distance[destination, successor] == NEVER else successor


@inline
def time_via(rulebook: Rulebook, destination: int, place: int) -> int:
    """Return the least time from entering `place` to leaving the railway."""
    return int(rulebook.places[place].duration + rulebook.distance[destination, place])


@inline
def time_to_go(rulebook: Rulebook, state: State, train: int) -> int:
    """Return the least time from a routed train's next move to its leaving the railway."""
    train_state = state.trains[train]
    first = rulebook.places[train_state.place].duration if train_state.status == NOT_STARTED else 0
    return int(rulebook.services[train].pace * (first + rulebook.distance[train_state.destination, train_state.place]))


@inline
def resource_of(rulebook: Rulebook, state: State, train: int) -> int:
    """Return the resource that the train holds, or NONE."""
    train_state = state.trains[train]
    return int(rulebook.places[train_state.place].resource) if train_state.status == ON_RAILWAY else NONE


@inline
def tracks_of(rulebook: Rulebook, resource: int) -> range:
    """Return the resource's rows in `State.tracks`."""
    first = rulebook.resources[resource].first_track
    return range(first, first + rulebook.resources[resource].tracks)


@inline
def is_free(state: State, track: int) -> bool:
    """Tell whether a train may take the track now: nobody holds it, and its headway is over."""
    return bool(state.tracks[track].free_at <= state.clock[0].now)


@inline
def free_tracks(rulebook: Rulebook, state: State, resource: int) -> int:
    """Count the tracks of the resource that a train may take now."""
    count = 0
    for track in tracks_of(rulebook, resource):
        count += is_free(state, track)
    return count


@inline
def congestion_rank(rulebook: Rulebook, state: State, train: int) -> tuple[int, int]:
    """Rank a train by how congested its resource is, then by priority. A closure comes before all.

    Congestion has Khadilkar's three grades: full, one free track, more. A finer count would make the trains in a large
    station lose every tie, whatever their priority. A train that holds no track is not congested.
    """
    priority = rulebook.services[train].priority
    if rulebook.services[train].is_closure:
        return NONE, priority
    resource = resource_of(rulebook, state, train)
    room = UNCONGESTED if resource == NONE else min(UNCONGESTED, free_tracks(rulebook, state, resource))
    return room, priority


@inline
def opens_at(rulebook: Rulebook, state: State, resource: int) -> int:
    """Return when the resource first has a free track, or NEVER while trains hold them all."""
    time = NEVER
    for track in tracks_of(rulebook, resource):
        time = min(time, state.tracks[track].free_at)
    return time
