"""The occupancy vector of Lövétei et al."""

from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box

from marl_rail._compile.jit import inline
from marl_rail.errors import require_whole
from marl_rail.observations.base import Observation, blank, goal_of, row_kernel, same_direction
from marl_rail.observations.names import group
from marl_rail.railway.model import Railway
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.snapshot import NO_SCRATCH
from marl_rail.sim.state import ON_RAILWAY, State
from marl_rail.sim.tables import Array

OWN, GOAL, SAME, OPPOSING = MAPS = range(4)

MAP_MEANINGS = {
    "own": "1 at the point where the train is",
    "goal": "1 at the point that it is bound for",
    "same_direction": "The share of the point's tracks that other trains in its direction take",
    "opposing": "The share of the point's tracks that opposing trains take",
}


class VectorObservation(Observation):
    """Four maps of the railway's points show the train, its goal, other trains that go its way, and opposing ones.

    The last two hold the share of each point's tracks that such trains take. `points` pads each map.
    """

    feature_meanings: ClassVar = {f"{name}.POINT": meaning for name, meaning in MAP_MEANINGS.items()}
    option_meanings: ClassVar = {
        "points": "Each map is padded to this length. By default it fits the railway",
    }

    def __init__(self, railway: Railway, points: int | None = None) -> None:
        super().__init__(railway)
        needed = railway.family.points if railway.family else len(railway.layout.points)
        require_whole(needed, 10**7, points=points)
        self.points = points or needed
        self.space = Box(0, 1, (len(MAPS) * self.points,), np.float32)

    def fixed_options(self) -> dict[str, Any]:
        return {"points": self.points} if self.railway.family else {}

    def feature_names(self) -> list[str]:
        own = [] if self.railway.family else [point.name for point in self.railway.layout.points]
        points = own + [f"point_{k}" for k in range(len(own), self.points)]
        return [name for map_name in MAP_MEANINGS for name in group(map_name, points)]

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        maps = out.reshape(len(out), len(MAPS), self.points)
        _fill(self.rulebook, memory, NO_SCRATCH, episodes, trains, maps, ())


@inline
def _write_maps(rulebook: Rulebook, state: State, train: int, maps: Array) -> None:
    """Write the four maps."""
    blank(maps)
    maps[OWN, rulebook.places[state.trains[train].place].point] = 1
    maps[GOAL, rulebook.places[goal_of(rulebook, state, train)].point] = 1
    for other in range(len(state.trains)):
        if other != train and state.trains[other].status == ON_RAILWAY:
            place = rulebook.places[state.trains[other].place]
            shares = maps[SAME if same_direction(rulebook, state, train, other) else OPPOSING]
            shares[place.point] = min(1.0, shares[place.point] + 1 / rulebook.resources[place.resource].tracks)


_fill = row_kernel(_write_maps)
