"""The part of the drawing that an image shows: all of it if it fits, or else a window around the train."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from marl_rail._compile.jit import inline
from marl_rail.errors import require_whole
from marl_rail.observations.base import Observation
from marl_rail.railway.model import Cell, Railway
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import NOT_STARTED, State
from marl_rail.sim.tables import Array

MAX_DEFAULT_FRAME = (9, 24)


class FramedObservation(Observation):
    def __init__(self, railway: Railway, channels: int, rows: int | None, columns: int | None) -> None:
        super().__init__(railway)
        height, width = (railway.family or railway.layout).shape
        self.rows = min(height, MAX_DEFAULT_FRAME[0]) if rows is None else rows
        self.columns = min(width, MAX_DEFAULT_FRAME[1]) if columns is None else columns
        require_whole(1, 1000, rows=self.rows, columns=self.columns)
        self.space = Box(0, 1, (channels, self.rows, self.columns), np.float32)

    def fixed_options(self) -> dict[str, Any]:
        return {"rows": self.rows, "columns": self.columns}


@inline
def cell_of(rulebook: Rulebook, state: State, train: int) -> Cell:
    own = state.trains[train]
    place = rulebook.places[own.place]
    if own.status == NOT_STARTED or place.rows == 1:
        return place.row, place.column
    return place.row + own.track - rulebook.resources[place.resource].first_track, place.column


@inline
def corner_of(cell: Cell, drawing: Cell, image: Array) -> Cell:
    """Return the drawing's cell at the image's top left."""
    rows = image.shape[1]
    columns = image.shape[2]
    top = 0 if drawing[0] <= rows else cell[0] - rows // 2
    left = 0 if drawing[1] <= columns else cell[1] - columns // 2
    return top, left


@inline
def mark(image: Array, channel: int, corner: Cell, cell: Cell, value: float) -> None:
    row = cell[0] - corner[0]
    column = cell[1] - corner[1]
    if 0 <= row < image.shape[1] and 0 <= column < image.shape[2]:
        image[channel, row, column] = value
