"""The five-channel image of Lövétei et al."""

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.observations.base import blank, goal_of, same_direction
from marl_rail.observations.frame import FramedObservation, cell_of, corner_of, mark
from marl_rail.railway.model import STEPS, Cell, Railway
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.snapshot import NO_SCRATCH
from marl_rail.sim.state import ON_RAILWAY, open_state
from marl_rail.sim.tables import Array

WALLS, OWN, GOAL, SAME, OPPOSING = CHANNELS = range(5)


class ImageObservation(FramedObservation):
    """Channels: walls, with one behind the train; the train; its goal; other trains going its way; opposing trains.

    A goal outside the frame shows at the nearest cell of its border.
    """

    def __init__(self, railway: Railway, rows: int | None = None, columns: int | None = None) -> None:
        super().__init__(railway, len(CHANNELS), rows, columns)
        self.walls = np.ones(railway.layout.shape, np.float32)
        self.walls[tuple(zip(*railway.layout.track_cells, strict=True))] = 0

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        _fill(self.rulebook, memory, NO_SCRATCH, episodes, trains, self.walls, out)


@inline
def _draw_walls(image: Array, walls: Array, corner: Cell) -> None:
    for row in range(image.shape[1]):
        for column in range(image.shape[2]):
            inside = 0 <= corner[0] + row < walls.shape[0] and 0 <= corner[1] + column < walls.shape[1]
            image[WALLS, row, column] = walls[corner[0] + row, corner[1] + column] if inside else 1


@kernel
def _fill(
    rulebook: Rulebook, memory: Array, scratch: Array, episodes: Array, trains: Array, walls: Array, out: Array
) -> None:
    for k in range(len(trains)):
        state = open_state(rulebook, memory[episodes[k]], scratch)
        train = trains[k]
        image = out[k]
        cell = cell_of(rulebook, state, train)
        corner = corner_of(cell, walls.shape, image)
        blank(image)
        _draw_walls(image, walls, corner)
        for heading in range(len(STEPS)):
            if rulebook.places[state.trains[train].place].reverse >> heading & 1:
                mark(image, WALLS, corner, (cell[0] + STEPS[heading][0], cell[1] + STEPS[heading][1]), 1.0)
        mark(image, OWN, corner, cell, 1.0)
        goal = rulebook.places[goal_of(rulebook, state, train)]
        goal_row = min(max(goal.row - corner[0], 0), image.shape[1] - 1)
        image[GOAL, goal_row, min(max(goal.column - corner[1], 0), image.shape[2] - 1)] = 1
        for other in range(len(state.trains)):
            if other != train and state.trains[other].status == ON_RAILWAY:
                channel = SAME if same_direction(rulebook, state, train, other) else OPPOSING
                mark(image, channel, corner, cell_of(rulebook, state, other), 1.0)
