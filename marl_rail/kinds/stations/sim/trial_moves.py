"""The mask for free routing tries moves out in a trial position, which knows nothing of time."""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.events.deadlock import begin_walk, push_unseen
from marl_rail.sim.events.track import actions_from, route_step
from marl_rail.sim.rng import scramble
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ON_RAILWAY, Scratch, State


@inline
def _put(rulebook: Rulebook, scratch: Scratch, train: int, place: int) -> None:
    """Set the train's trial place; NONE takes it off the railway."""
    marks = scratch.marks[0]
    old = scratch.spot[train]
    if old != NONE:
        scratch.load[rulebook.places[old].resource] -= 1
        marks.left -= 1
        marks.position ^= scramble(train, old)
    if place != NONE:
        scratch.load[rulebook.places[place].resource] += 1
        marks.left += 1
        marks.position ^= scramble(train, place)
    scratch.spot[train] = place


@inline
def play(rulebook: Rulebook, scratch: Scratch, train: int, place: int, choice: int) -> None:
    """Move the train in the trial position, and list the move with the search's `choice`, or NONE."""
    move = scratch.trial[scratch.marks[0].length]
    scratch.marks[0].length += 1
    move.train = train
    move.place = place
    move.origin = scratch.spot[train]
    move.choice = choice
    _put(rulebook, scratch, train, place)


@inline
def has_room(rulebook: Rulebook, scratch: Scratch, train: int, place: int) -> bool:
    """Tell whether the train could enter the place in the trial position."""
    resource = rulebook.places[place].resource
    held = rulebook.places[scratch.spot[train]].resource
    return bool(scratch.load[resource] < rulebook.resources[resource].tracks or resource == held)


@inline
def set_up(rulebook: Rulebook, state: State, scratch: Scratch, mover: int, place: int) -> None:
    """Copy the state into the trial position, but with `mover`, unless it is NONE, in `place`."""
    marks = scratch.marks[0]
    marks.length = 0
    marks.left = 0
    marks.position = 0
    for resource in range(len(scratch.load)):
        scratch.load[resource] = 0
    for train in range(len(state.trains)):
        scratch.spot[train] = NONE
        if train == mover or state.trains[train].status == ON_RAILWAY:
            _put(rulebook, scratch, train, place if train == mover else state.trains[train].place)


@inline
def undo(rulebook: Rulebook, scratch: Scratch, floor: int) -> int:
    """Take back the last single move, and the clear runs after it. Return its choice, or NONE at the floor."""
    marks = scratch.marks[0]
    while marks.length > floor:
        marks.length -= 1
        move = scratch.trial[marks.length]
        _put(rulebook, scratch, move.train, move.origin)
        if move.choice != NONE:
            return int(move.choice)
    return NONE


@inline
def trial_is_full(scratch: Scratch) -> bool:
    """Tell whether the list of moves has only the room left that taking every train off needs."""
    return bool(scratch.marks[0].length + scratch.marks[0].left >= len(scratch.trial))


@inline
def push_free_steps(rulebook: Rulebook, scratch: Scratch, height: int, train: int, destination: int, place: int) -> int:
    """Push the places after `place` that have room, the one nearest to the destination on top."""
    floor = height
    stack = scratch.stack
    for action in actions_from(rulebook, place):
        successor = route_step(rulebook, place, destination, action)
        if successor != NONE and has_room(rulebook, scratch, train, successor):
            height = push_unseen(scratch, height, successor)
    top = height - 1
    if top > floor and rulebook.distance[destination, stack[top]] > rulebook.distance[destination, stack[top - 1]]:
        stack[top], stack[top - 1] = stack[top - 1], stack[top]
    return height


@inline
def can_run(rulebook: Rulebook, scratch: Scratch, train: int, destination: int, target: int) -> bool:
    """Tell whether free track leads to the place `target` or, if that is NONE, to the destination."""
    height = begin_walk(scratch, scratch.spot[train])
    while height:
        height -= 1
        place = scratch.stack[height]
        if place == target or (target == NONE and rulebook.distance[destination, place] == 0):
            return True
        height = push_free_steps(rulebook, scratch, height, train, destination, place)
    return False


@inner
def take_off_clear_runs(rulebook: Rulebook, state: State, scratch: Scratch) -> bool:
    """Take off each train that has a clear run to its destination, and tell whether that empties the railway."""
    marks = scratch.marks[0]
    train = 0
    idle = 0
    while marks.left and idle < len(state.trains):
        idle += 1
        if scratch.spot[train] != NONE and can_run(rulebook, scratch, train, state.trains[train].destination, NONE):
            play(rulebook, scratch, train, NONE, NONE)
            idle = 0
        train = train + 1 if train + 1 < len(state.trains) else 0
    return bool(marks.left == 0)
