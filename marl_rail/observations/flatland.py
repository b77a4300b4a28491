"""Flatland's global view of the trains, as Lövétei et al. read it."""

from typing import ClassVar

from marl_rail._compile.jit import inline
from marl_rail.errors import require
from marl_rail.observations.base import blank, row_kernel
from marl_rail.observations.frame import FramedObservation, cell_of, corner_of, mark
from marl_rail.railway.model import Cell, Railway
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.snapshot import NO_SCRATCH
from marl_rail.sim.state import NOT_STARTED, ON_RAILWAY, State
from marl_rail.sim.tables import Array

OWN, OTHERS, BREAKDOWN, SPEED, READY = range(5)

CHANNEL_MEANINGS = {
    "own_heading": "At the train's cell, its heading, from 1/4 for north to 1 for west",
    "other_headings": "The same for the other trains",
    "breakdown": "The time that a breakdown has left, as a share of the longest",
    "speed": "1 divided by the ticks that a train needs for its present place",
    "ready": "1 where a train is ready to enter the railway",
}


class FlatlandObservation(FramedObservation):
    """One channel has the train's heading at its cell, and one those of the others (north 1/4, ... west 1).

    `channels=5` adds: the breakdown time left, as a share of the longest; speed, as 1 / ticks in the present place;
    and 1 where a train is ready to enter the railway.
    """

    feature_meanings = CHANNEL_MEANINGS
    option_meanings: ClassVar = {
        "channels": "2 for the headings alone, or 5",
        "rows": "The height of the image in cells. By default it fits the railway, up to 9",
        "columns": "Its width. By default it fits the railway, up to 24",
    }

    def __init__(
        self, railway: Railway, channels: int = 2, rows: int | None = None, columns: int | None = None
    ) -> None:
        require(channels in (2, 5), f"obs=flatland has 2 or 5 channels, not {channels}")
        super().__init__(railway, int(channels), rows, columns)
        self.drawing = railway.layout.shape

    def feature_names(self) -> list[str]:
        return list(CHANNEL_MEANINGS)[: self.space.shape[0]]

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        _fill(self.rulebook, memory, NO_SCRATCH, episodes, trains, out, (self.drawing,))


@inline
def _draw_running(rulebook: Rulebook, state: State, train: int, corner: Cell, image: Array) -> None:
    own = state.trains[train]
    cell = cell_of(rulebook, state, train)
    now = state.clock[0].now
    if own.status == ON_RAILWAY:
        mark(image, BREAKDOWN, corner, cell, max(0, own.broken_until - now) / rulebook.rules[0].breakdown_max)
        mark(image, SPEED, corner, cell, 1 / max(1, rulebook.min_stay(state, train)))
    elif own.status == NOT_STARTED and own.ready <= now:
        mark(image, READY, corner, cell, 1.0)


@inline
def _draw_headings(rulebook: Rulebook, state: State, train: int, image: Array, drawing: Cell) -> None:
    """Draw all channels."""
    corner = corner_of(cell_of(rulebook, state, train), drawing, image)
    blank(image)
    for other in range(len(state.trains)):
        if other == train or state.trains[other].status == ON_RAILWAY:
            heading = (1 + rulebook.places[state.trains[other].place].heading) / 4
            mark(image, OWN if other == train else OTHERS, corner, cell_of(rulebook, state, other), heading)
        if len(image) > BREAKDOWN:
            _draw_running(rulebook, state, other, corner, image)


_fill = row_kernel(_draw_headings)
