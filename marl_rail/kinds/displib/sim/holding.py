"""Keep track of who holds what.

A resource is one track, and the rulebook's own words name each one's last user.
"""

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.displib.sim.groups import member_rows
from marl_rail.kinds.displib.sim.operations import earliest_start, uses_of, way_on, ways_from
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.railway.model import NONE
from marl_rail.sim.state import ARRIVED, NOT_STARTED, State, open_scratch
from marl_rail.sim.tables import Tables


@inline
def operation_of(state: State, train: int) -> int:
    """Return the train's present operation, or NONE before its first."""
    return NONE if state.trains[train].status == NOT_STARTED else int(state.trains[train].place)


@inline
def released_at(rulebook: Tables, state: State, train: int, operation: int) -> int:
    """Return when the train may start the operation, given its bound and the release times of its resources."""
    time = earliest_start(rulebook, operation, state.trains[train].shift)
    for use in uses_of(rulebook, operation):
        if state.own[rulebook.own.uses[use].resource] != train:
            time = max(time, state.tracks[rulebook.own.uses[use].resource].free_at)
    return time


@inline
def other_holder(rulebook: Tables, state: State, train: int, operation: int) -> int:
    """Return another train that now holds one of the operation's resources, or NONE."""
    for use in uses_of(rulebook, operation):
        holder = state.tracks[rulebook.own.uses[use].resource].train
        if holder not in (NONE, train):
            return int(holder)
    return NONE


@inline
def hand_over(rulebook: OperationRules, state: State, train: int, operation: int) -> None:
    """Release what the train holds, and take what the operation needs."""
    if state.trains[train].status != NOT_STARTED:
        timing = rulebook.timing_of(state.trains[train])
        for use in uses_of(rulebook, state.trains[train].place):
            track = state.tracks[rulebook.own.uses[use].resource]
            track.train = NONE
            track.free_at = max(track.free_at, state.clock[0].now + rulebook.release_of(use, timing))
            state.usage[rulebook.own.uses[use].resource].held = 0
    for use in uses_of(rulebook, operation):
        resource = rulebook.own.uses[use].resource
        state.tracks[resource].train = train
        state.usage[resource].held = 1
        state.own[resource] = train


@inline
def _has_a_way(rulebook: Tables, state: State, train: int, movable: bool) -> bool:
    """Tell whether one of the train's ways is free. With `movable`, trains whose `spot` is set count as gone."""
    here = operation_of(state, train)
    spot = open_scratch(rulebook, state).spot
    for action in ways_from(rulebook, here):
        free = True
        for use in uses_of(rulebook, way_on(rulebook, train, here, action)):
            holder = state.tracks[rulebook.own.uses[use].resource].train
            if holder != NONE and holder != train and not (movable and spot[holder]):
                free = False
        if free:
            return True
    return False


@inner
def is_stuck(rulebook: Tables, state: State, train: int) -> bool:
    """Tell whether the train can never move again.

    This is the Banker's reduction: a train can move if all that one of its ways needs is free, or held by such trains.
    """
    if state.trains[train].status in (NOT_STARTED, ARRIVED) or _has_a_way(rulebook, state, train, False):
        return False
    movable = open_scratch(rulebook, state).spot
    rows = member_rows(rulebook, rulebook.own.group_of[train])
    found = True
    for row in rows:
        movable[rulebook.own.members[row]] = 0
    while found and not movable[train]:
        found = False
        for row in rows:
            other = rulebook.own.members[row]
            if not movable[other] and _has_a_way(rulebook, state, other, True):
                movable[other] = 1
                found = True
    return not movable[train]
