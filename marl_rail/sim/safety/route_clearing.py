"""A quick way to a witness: lay a route for one train, have those on it run on until they are clear, and repeat."""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.deadlock import begin_walk
from marl_rail.sim.rail import Rail
from marl_rail.sim.safety.trial_moves import (
    can_run,
    has_room,
    play,
    push_free_steps,
    take_off_clear_runs,
    trial_is_full,
    undo,
)
from marl_rail.sim.state import Scratch, State
from marl_rail.sim.track import actions_from, route_step


@inline
def _reserve_route(rail: Rail, scratch: Scratch, train: int, destination: int) -> int:
    """Stamp the resources of a route that meets the fewest trains. Return the stamp."""
    place = scratch.spot[train]
    height, blocked, stamp = begin_walk(scratch, place) - 1, 0, int(scratch.marks[0].stamp)
    while rail.distance[destination, place]:
        for action in actions_from(rail, place):
            successor = route_step(rail, place, destination, action)
            if successor != NONE and scratch.seen[successor] != stamp:
                scratch.seen[successor], scratch.came_from[successor] = stamp, place
                if has_room(rail, scratch, train, successor):
                    scratch.stack[height] = successor
                    height += 1
                else:
                    scratch.blocked[blocked] = successor
                    blocked += 1
        if not height:
            for k in range(blocked):
                scratch.stack[k] = scratch.blocked[k]
            height, blocked = blocked, 0
        height -= 1
        place = scratch.stack[height]
    while place != scratch.spot[train]:
        scratch.reserved[rail.places[place].resource] = stamp
        place = scratch.came_from[place]
    return stamp


@inline
def _spare_tracks(rail: Rail, scratch: Scratch, place: int, route: int) -> int:
    resource = rail.places[place].resource
    return int(rail.resources[resource].tracks - scratch.load[resource] - (scratch.reserved[resource] == route))


@inline
def _refuge(rail: Rail, scratch: Scratch, train: int, destination: int, route: int) -> int:
    """A place that free track leads to, where the train leaves room for the route; or NONE."""
    height = begin_walk(scratch, scratch.spot[train])
    while height:
        floor = height - 1
        height = push_free_steps(rail, scratch, floor, train, destination, scratch.stack[floor])
        for k in range(floor, height):
            if _spare_tracks(rail, scratch, scratch.stack[k], route) > 0:
                return int(scratch.stack[k])
    return NONE


@inline
def _clear_way(rail: Rail, state: State, scratch: Scratch, runner: int) -> bool:
    route, moved = _reserve_route(rail, scratch, runner, state.trains[runner].destination), True
    while moved:
        moved = False
        for train in range(len(state.trains)):
            spot = scratch.spot[train]
            if train != runner and spot != NONE and _spare_tracks(rail, scratch, spot, route) < 0:
                place = _refuge(rail, scratch, train, state.trains[train].destination, route)
                if place != NONE and not trial_is_full(scratch):
                    play(rail, scratch, train, place, NONE)
                    moved = True
    return can_run(rail, scratch, runner, state.trains[runner].destination, NONE)


@inner
def make_way(rail: Rail, state: State, scratch: Scratch) -> bool:
    """Return whether that empties the railway. It never goes back on a train that has been taken off."""
    runner = 0
    while runner < len(state.trains):
        floor = scratch.marks[0].length
        if scratch.spot[runner] != NONE and _clear_way(rail, state, scratch, runner):
            if take_off_clear_runs(rail, state, scratch):
                return True
            runner = 0
        else:
            undo(rail, scratch, floor)
            runner += 1
    return False
