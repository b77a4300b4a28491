"""Prasad et al. give these two rules for lines: the forced wait, and the path to the destination."""

import threading

from marl_rail._compile.jit import inline, kernel
from marl_rail.kinds.lines.sim.rulebook import TimetableRulebook
from marl_rail.planners.episode_policy import EpisodePolicy
from marl_rail.planners.policy import register_policy
from marl_rail.railway.model import NONE
from marl_rail.sim.decisions import act
from marl_rail.sim.events.track import next_leg, opens_at, resource_of, tracks_of
from marl_rail.sim.events.wake_ups import drop_due, sleep_on, wake_at
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import GO, NOT_STARTED, RUNNING, WAIT, State, open_state
from marl_rail.sim.tables import NEVER, Array


@inline
def _going_the_same_way(rulebook: Rulebook, state: State, leg: int) -> int:
    """Count how many trains in the leg's resource face as the leg does."""
    count = 0
    direction = rulebook.places[rulebook.legs[leg].place].direction
    for track in tracks_of(rulebook, rulebook.legs[leg].resource):
        other = state.tracks[track].train
        if other != NONE and rulebook.places[state.trains[other].place].direction == direction:
            count += 1
    return count


@inline
def must_wait(rulebook: Rulebook, state: State, train: int) -> bool:
    """Tell whether the next station is full, or would have no track left for the other direction.

    This also holds back a train that enters its first station; without that, busy lines deadlock there.
    """
    leg = next_leg(rulebook, state, train)
    ahead = 0
    if state.trains[train].status != NOT_STARTED:
        if rulebook.resources[rulebook.legs[leg].resource].is_station:
            return False
        # On double track, the trains already in the section will be there first.
        ahead = _going_the_same_way(rulebook, state, leg)
        leg = rulebook.legs[leg].next
    if leg == NONE:
        return False
    station = rulebook.legs[leg].resource
    tracks = rulebook.resources[station].tracks
    same_way = ahead + _going_the_same_way(rulebook, state, leg)
    return bool(ahead + state.usage[station].held >= tracks or same_way > max(0, tracks - 2))


@inline
def hold_for(rulebook: Rulebook, state: State, slot: int, resource: int) -> None:
    """Let the due train in `slot` wait, unasked, until `resource` may have a free track. Call `advance` afterwards."""
    train = state.due[slot]
    opens = opens_at(rulebook, state, resource)
    drop_due(state, slot)
    if opens == NEVER:
        sleep_on(state, train, resource)
    else:
        wake_at(state, train, opens)


@kernel
def _follow_forced_wait(rulebook: Rulebook, memory: Array, scratch: Array) -> None:
    state = open_state(rulebook, memory, scratch)
    while state.clock[0].outcome == RUNNING:
        action = WAIT if must_wait(rulebook, state, state.clock[0].turn) else GO
        act(rulebook, state, action)


@inline
def _obstacle(rulebook: Rulebook, state: State, train: int) -> int:
    """Return the first resource without a free track between the train and its destination, or NONE."""
    for leg in range(next_leg(rulebook, state, train), rulebook.services[train].last_leg + 1):
        resource = rulebook.legs[leg].resource
        if opens_at(rulebook, state, resource) > state.clock[0].now and resource != resource_of(rulebook, state, train):
            return int(resource)
    return NONE


@kernel
def _follow_clear_paths(rulebook: Rulebook, memory: Array, scratch: Array) -> None:
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    while clock.outcome == RUNNING:
        # Hundreds of trains may queue for days, so they sleep behind their obstacles and are not asked every minute.
        due = clock.due
        for slot in range(due - 1, -1, -1):
            obstacle = _obstacle(rulebook, state, state.due[slot])
            if obstacle != NONE:
                hold_for(rulebook, state, slot, obstacle)
        if clock.due == due:
            act(rulebook, state, GO)
        else:
            rulebook.advance(state)


class ForcedWait(EpisodePolicy):
    """A train goes unless the next station is full, or would have no track left for the other direction."""

    rulebooks = (TimetableRulebook,)

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        _follow_forced_wait(simulation.rulebook, simulation.memory, simulation.scratch)


class PathToDestination(EpisodePolicy):
    """A train goes only when every resource up to its destination has a free track."""

    rulebooks = (TimetableRulebook,)
    always_in_turn = True

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        _follow_clear_paths(simulation.rulebook, simulation.memory, simulation.scratch)


register_policy("forced_wait", ForcedWait)
register_policy("path_to_destination", PathToDestination)
