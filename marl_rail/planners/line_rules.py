"""Two rules for lines from Prasad et al.: the forced wait, and the path to the destination."""

import threading

from marl_rail._compile.jit import inline, kernel
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import NONE
from marl_rail.sim.decisions import act
from marl_rail.sim.rail import Rail
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import NOT_STARTED, RUNNING, State, open_state
from marl_rail.sim.step import hold_for
from marl_rail.sim.tables import Array
from marl_rail.sim.track import next_leg, opens_at, resource_of, tracks_of


@inline
def _going_the_same_way(rail: Rail, state: State, leg: int) -> int:
    """How many trains in the leg's resource face as the leg does."""
    count, direction = 0, rail.places[rail.legs[leg].place].direction
    for track in tracks_of(rail, rail.legs[leg].resource):
        other = state.tracks[track].train
        if other != NONE and rail.places[state.trains[other].place].direction == direction:
            count += 1
    return count


@inline
def must_wait(rail: Rail, state: State, train: int) -> bool:
    """Whether the next station is full, or would have no track left for the other direction.

    This also holds back a train that enters its first station; without that, busy lines deadlock there.
    """
    leg, ahead = next_leg(rail, state, train), 0
    if state.trains[train].status != NOT_STARTED:
        if rail.resources[rail.legs[leg].resource].is_station:
            return False
        # On double track, the trains already in the section will be there first.
        leg, ahead = rail.legs[leg].next, _going_the_same_way(rail, state, leg)
    if leg == NONE:
        return False
    station = rail.legs[leg].resource
    tracks, same_way = rail.resources[station].tracks, ahead + _going_the_same_way(rail, state, leg)
    return bool(ahead + state.usage[station].held >= tracks or same_way > max(0, tracks - 2))


@kernel
def _follow_forced_wait(rail: Rail, memory: Array, scratch: Array) -> None:
    state = open_state(rail, memory, scratch)
    while state.clock[0].outcome == RUNNING:
        act(rail, state, int(not must_wait(rail, state, state.clock[0].turn)))


@inline
def _obstacle(rail: Rail, state: State, train: int) -> int:
    """The first resource without a free track between the train and its destination, or NONE."""
    for leg in range(next_leg(rail, state, train), rail.services[train].last_leg + 1):
        resource = rail.legs[leg].resource
        if opens_at(rail, state, resource) > state.clock[0].now and resource != resource_of(rail, state, train):
            return int(resource)
    return NONE


@kernel
def _follow_clear_paths(rail: Rail, memory: Array, scratch: Array) -> None:
    state = open_state(rail, memory, scratch)
    clock = state.clock[0]
    while clock.outcome == RUNNING:
        # Hundreds of trains may queue for days, so they sleep behind their obstacles and are not asked every minute.
        due = clock.due
        for slot in range(due - 1, -1, -1):
            obstacle = _obstacle(rail, state, state.due[slot])
            if obstacle != NONE:
                hold_for(rail, state, slot, obstacle)
        if clock.due == due:
            act(rail, state, 1)
        else:
            rail.advance(state)


class ForcedWait(Policy):
    kinds = ("timetable",)

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        _follow_forced_wait(simulation.rail, simulation.memory, simulation.scratch)


class PathToDestination(Policy):
    kinds, always_in_turn = ("timetable",), True

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        _follow_clear_paths(simulation.rail, simulation.memory, simulation.scratch)
