"""A quick way to a witness is to lay one train's route, have those on it run on until they are clear, and repeat."""

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.stations.sim.trial_moves import (
    can_run,
    has_room,
    play,
    push_free_steps,
    take_off_clear_runs,
    trial_is_full,
    undo,
)
from marl_rail.railway.model import NONE
from marl_rail.sim.events.deadlock import begin_walk
from marl_rail.sim.events.track import actions_from, route_step
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import Scratch, State


@inline
def _reserve_route(rulebook: Rulebook, scratch: Scratch, train: int, destination: int) -> int:
    """Stamp the resources of a route that meets the fewest trains. Return the stamp."""
    place = scratch.spot[train]
    height = begin_walk(scratch, place) - 1
    blocked = 0
    stamp = int(scratch.marks[0].stamp)
    while rulebook.distance[destination, place]:
        for action in actions_from(rulebook, place):
            successor = route_step(rulebook, place, destination, action)
            if successor != NONE and scratch.seen[successor] != stamp:
                scratch.seen[successor] = stamp
                scratch.came_from[successor] = place
                if has_room(rulebook, scratch, train, successor):
                    scratch.stack[height] = successor
                    height += 1
                else:
                    scratch.blocked[blocked] = successor
                    blocked += 1
        if not height:
            for slot in range(blocked):
                scratch.stack[slot] = scratch.blocked[slot]
            height = blocked
            blocked = 0
        height -= 1
        place = scratch.stack[height]
    while place != scratch.spot[train]:
        scratch.reserved[rulebook.places[place].resource] = stamp
        place = scratch.came_from[place]
    return stamp


@inline
def _spare_tracks(rulebook: Rulebook, scratch: Scratch, place: int, route: int) -> int:
    """Count the place's tracks that no train holds and the stamped `route` does not need."""
    resource = rulebook.places[place].resource
    spare = rulebook.resources[resource].tracks - scratch.load[resource]
    if scratch.reserved[resource] == route:
        spare -= 1
    return int(spare)


@inline
def _refuge(rulebook: Rulebook, scratch: Scratch, train: int, destination: int, route: int) -> int:
    """Return a place that free track leads to, where the train leaves room for the route; or NONE."""
    height = begin_walk(scratch, scratch.spot[train])
    while height:
        floor = height - 1
        height = push_free_steps(rulebook, scratch, floor, train, destination, scratch.stack[floor])
        for slot in range(floor, height):
            if _spare_tracks(rulebook, scratch, scratch.stack[slot], route) > 0:
                return int(scratch.stack[slot])
    return NONE


@inline
def _clear_way(rulebook: Rulebook, state: State, scratch: Scratch, runner: int) -> bool:
    """Move other trains off a route for `runner`, and tell whether it can then run to its destination."""
    route = _reserve_route(rulebook, scratch, runner, state.trains[runner].destination)
    moved = True
    while moved:
        moved = False
        for train in range(len(state.trains)):
            spot = scratch.spot[train]
            if train != runner and spot != NONE and _spare_tracks(rulebook, scratch, spot, route) < 0:
                place = _refuge(rulebook, scratch, train, state.trains[train].destination, route)
                if place != NONE and not trial_is_full(scratch):
                    play(rulebook, scratch, train, place, NONE)
                    moved = True
    return can_run(rulebook, scratch, runner, state.trains[runner].destination, NONE)


@inner
def make_way(rulebook: Rulebook, state: State, scratch: Scratch) -> bool:
    """Clear the way for one train after another, and tell whether that empties the railway.

    It never goes back on a train that has been taken off.
    """
    runner = 0
    while runner < len(state.trains):
        floor = scratch.marks[0].length
        if scratch.spot[runner] != NONE and _clear_way(rulebook, state, scratch, runner):
            if take_off_clear_runs(rulebook, state, scratch):
                return True
            runner = 0
        else:
            undo(rulebook, scratch, floor)
            runner += 1
    return False
