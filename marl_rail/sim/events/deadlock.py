"""Deadlocks are detected exactly.

The Banker's reduction removes every train that wants a resource with a spare track, gives its track back, and repeats.
What remains is deadlocked. Equivalently: a train is deadlocked when following "wants a resource held by" from it never
reaches a spare track or an exit. That form needs no copy of the state, and mostly ends after one step.
"""

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.events.rules import EventRules
from marl_rail.sim.events.track import resource_of, tracks_of
from marl_rail.sim.state import ON_RAILWAY, Scratch, State, open_scratch


@inline
def begin_walk(scratch: Scratch, node: int) -> int:
    """Start a depth-first walk at `node`, and return the stack's height."""
    scratch.marks[0].stamp += 1
    return push_unseen(scratch, 0, node)


@inline
def push_unseen(scratch: Scratch, height: int, node: int) -> int:
    """Push the node unless this walk has seen it, and return the stack's height."""
    if scratch.seen[node] == scratch.marks[0].stamp:
        return height
    scratch.seen[node] = scratch.marks[0].stamp
    scratch.stack[height] = node
    return height + 1


@inner
def is_jammed(rulebook: EventRules, state: State, resource: int) -> bool:
    """Tell whether the resource is full of trains that can never move."""
    scratch = open_scratch(rulebook, state)
    height = begin_walk(scratch, resource)
    while height:
        height -= 1
        full = scratch.stack[height]
        if state.usage[full].held < rulebook.resources[full].tracks:
            return False
        for track in tracks_of(rulebook, full):
            holder = state.tracks[track].train
            if rulebook.at_last_place(state, holder):
                return False
            for action in rulebook.actions_of(state, holder):
                place = rulebook.target_of(state, holder, action)
                if place != NONE:
                    if rulebook.places[place].resource == full:
                        return False
                    height = push_unseen(scratch, height, rulebook.places[place].resource)
    return True


@inline
def is_deadlocked(rulebook: EventRules, state: State, train: int) -> bool:
    """Tell whether every way of the train leads into a resource that is full of trains that can never move."""
    if state.trains[train].status != ON_RAILWAY or rulebook.at_last_place(state, train):
        return False
    for action in rulebook.actions_of(state, train):
        place = rulebook.target_of(state, train, action)
        if place != NONE:
            wanted = rulebook.places[place].resource
            has_spare_track = state.usage[wanted].held < rulebook.resources[wanted].tracks
            if has_spare_track or wanted == resource_of(rulebook, state, train):
                return False
            if not is_jammed(rulebook, state, wanted):
                return False
    return True
