"""Khadilkar's local observation tells how full the resources around a train are."""

from typing import ClassVar

import numpy as np
from gymnasium.spaces import Box

from marl_rail._compile.jit import inline, inner
from marl_rail.errors import require_share, require_whole
from marl_rail.observations.base import Observation, row_kernel
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.events.rules import EventRules
from marl_rail.sim.events.track import is_free, tracks_of
from marl_rail.sim.registry import require_rulebook, rulebook_class
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.snapshot import NO_SCRATCH
from marl_rail.sim.state import ON_RAILWAY, State
from marl_rail.sim.tables import Array

PAPER_PRIORITIES = 3
MEANINGS = {
    "behind_N": "The status of the Nth resource behind: 0 with two or more free tracks, 1 with one, 2 with none",
    "here": "The status of the train's own resource",
    "ahead_N": "The status of the Nth resource ahead, on the itinerary or the shortest route",
    "priority": "The train's priority, where 1 is the highest",
}
Window = tuple[int, int, int, float, float]  # behind, ahead, the number of statuses, converging, diverging


class LocalObservation(Observation):
    """A train sees the status of `behind` resources, its own and `ahead` more, in running order; then its priority.

    status = levels - 1 - min(levels - 1, floor(tracks - converging * trains coming - diverging * trains going)).
    Ahead lies the itinerary, or the shortest route. Where there is no resource, the status is 0.
    """

    feature_meanings = MEANINGS
    option_meanings: ClassVar = {
        "behind": "How many resources behind the train it sees",
        "ahead": "How many resources ahead of the train it sees",
        "levels": "How many different statuses there are",
        "converging": "How much of a track a train counts for that comes nearer",
        "diverging": "The same for a train that moves away, and for a track within its headway",
    }

    def __init__(
        self,
        railway: Railway,
        behind: int = 2,
        ahead: int = 6,
        levels: int = 3,
        converging: float = 0.9,
        diverging: float = 1.0,
    ) -> None:
        if not rulebook_class(railway).follows_track:
            require_rulebook(railway, (EventRules,), "obs=local")
        super().__init__(railway)
        require_whole(0, 1000, behind=behind, ahead=ahead)
        require_whole(2, 1000, levels=levels)
        require_share(converging=converging, diverging=diverging)
        self.window: Window = (behind, ahead, levels, float(converging), float(diverging))
        lowest = max(PAPER_PRIORITIES, *(train.priority for train in railway.trains))
        self.space = Box(0, np.array([levels - 1] * (behind + 1 + ahead) + [lowest], np.float32))

    @property
    def states(self) -> int:
        """Count how many different observations there are."""
        return int(int(self.space.high[-1]) * self.window[2] ** (self.space.shape[0] - 1))

    def all_states(self) -> Array:
        """Return every observation, in the order of `state_number`."""
        digits = [int(self.space.high[-1]), *[self.window[2]] * (self.space.shape[0] - 1)]
        priority, *statuses = np.unravel_index(np.arange(self.states), digits)
        return np.column_stack([*statuses, priority + 1]).astype(np.float32)

    def feature_names(self) -> list[str]:
        behind, ahead = self.window[:2]
        statuses = [f"behind_{k}" for k in range(behind, 0, -1)] + ["here"] + [f"ahead_{k + 1}" for k in range(ahead)]
        return [*statuses, "priority"]

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        _fill(self.rulebook, memory, NO_SCRATCH, episodes, trains, out, (self.window,))


@inline
def _status(rulebook: Rulebook, state: State, place: int, is_ahead: bool, window: Window) -> int:
    """Return how full the resource of a place is. The place faces the way that the observer runs."""
    _, _, statuses, converging, diverging = window
    resource = rulebook.places[place].resource
    room = float(rulebook.resources[resource].tracks)
    for track in tracks_of(rulebook, resource):
        other = state.tracks[track].train
        if other != NONE:
            same = rulebook.places[state.trains[other].place].direction == rulebook.places[place].direction
            room -= diverging if same == is_ahead else converging
        elif not is_free(state, track):
            room -= diverging  # the tail of a train that has just left
    return statuses - 1 - min(statuses - 1, int(room + 1e-9))


@inner
def write_local(rulebook: Rulebook, state: State, train: int, out: Array, window: Window) -> None:
    """Write the train's observation into `out`."""
    behind = window[0]
    ahead = window[1]
    train_state = state.trains[train]
    for offset in range(behind + 1 + ahead):
        out[offset] = 0
    out[behind + 1 + ahead] = rulebook.services[train].priority
    if train_state.status == ON_RAILWAY:
        out[behind] = _status(rulebook, state, train_state.place, True, window)
        place = train_state.place
        leg = train_state.leg
        for offset in range(behind):
            leg = NONE if leg == NONE else rulebook.legs[leg].previous
            place = rulebook.places[place].behind if leg == NONE else rulebook.legs[leg].place
            if place == NONE:
                break
            out[behind - 1 - offset] = _status(rulebook, state, place, False, window)
    waypoint = rulebook.next_waypoint(state, train)
    for offset in range(ahead):
        if waypoint == NONE:
            break
        out[behind + 1 + offset] = _status(rulebook, state, rulebook.place_at(waypoint), True, window)
        waypoint = rulebook.waypoint_after(state, train, waypoint)


@inline
def state_number(seen: Array, statuses: int) -> int:
    """Return an observation's row in a table of all of them. A resource has one of so many `statuses`."""
    number = int(seen[-1]) - 1
    for position in range(len(seen) - 1):
        number = number * statuses + int(seen[position])
    return number


_fill = row_kernel(write_local)
