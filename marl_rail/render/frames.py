"""A state as text or as a picture. Neither needs a display."""

import colorsys
from collections.abc import Iterator

import numpy as np

from marl_rail.railway.model import STEPS, Cell, Layout, Railway
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ON_RAILWAY
from marl_rail.sim.tables import Array

ARROWS = "^>v<"
CELL_PIXELS, WIDEST_PICTURE = 25, 2400
PAPER, RAIL, PLATFORM = (255, 255, 255), (110, 110, 110), (226, 232, 240)


def _trains(simulation: Simulation) -> Iterator[tuple[int, Cell, int]]:
    """Number, cell and heading of each train on the railway."""
    rail = simulation.rail
    for number in np.flatnonzero(simulation.state.trains["status"] == ON_RAILWAY):
        own = simulation.state.trains[number]
        place = rail.places[own["place"]]
        track = (own["track"] - rail.resources[place["resource"]]["first_track"]) % place["rows"]
        yield int(number), (int(place["row"] + track), int(place["column"])), int(place["heading"])


def _parallel_tracks(layout: Layout) -> dict[Cell, bool]:
    """The cells of stations and multi-track resources, and whether each is in a station."""
    cells = {}
    for place in () if layout.compass else layout.places:
        resource, (row, column) = layout.resources[place.resource], layout.points[place.point].cell
        if resource.is_station or resource.tracks > 1:
            cells.update({(row + track, column): resource.is_station for track in range(resource.tracks)})
    return cells


def _joins(railway: Railway) -> dict[Cell, set[int]]:
    """The headings in which track leaves each cell."""
    layout = railway.layout
    joins: dict[Cell, set[int]] = {cell: set() for cell in layout.track_cells}
    if layout.compass or railway.level:
        for place in layout.places:
            onward = (layout.places[to].heading for to in place.successors if to >= 0)
            joins[layout.points[place.point].cell].update(onward)
        return joins
    for (row, column), headings in joins.items():
        headings.update(k for k, (down, right) in enumerate(STEPS) if (row + down, column + right) in joins)
    return joins | {cell: {1, 3} for cell in _parallel_tracks(layout)}


def as_text(simulation: Simulation) -> str:
    layout = simulation.railway.layout
    rows, columns = layout.shape
    marks = [[" "] * columns for _ in range(rows)]
    for (row, column), headings in _joins(simulation.railway).items():
        marks[row][column] = "-" if headings <= {1, 3} else "|" if headings <= {0, 2} else "+"
    for (row, column), is_station in _parallel_tracks(layout).items():
        marks[row][column] = "=" if is_station else "-"
    for _, (row, column), heading in _trains(simulation):
        marks[row][column] = ARROWS[heading] if marks[row][column] not in ARROWS else "*"
    return "\n".join([f"tick {simulation.now}, {simulation.outcome}", *("".join(row).rstrip() for row in marks)])


def as_picture(simulation: Simulation) -> Array:
    layout = simulation.railway.layout
    rows, columns = layout.shape
    size = max(5, min(CELL_PIXELS, WIDEST_PICTURE // max(rows, columns))) | 1
    picture = np.full((rows, size, columns, size, 3), PAPER, np.uint8)
    down, right = np.mgrid[:size, :size] - size // 2
    along = [down * step[0] + right * step[1] for step in STEPS]
    across = [abs(down * step[1] + right * step[0]) for step in STEPS]
    for (row, column), is_station in _parallel_tracks(layout).items():
        picture[row, :, column] = PLATFORM if is_station else PAPER
    for (row, column), headings in _joins(simulation.railway).items():
        for heading in headings:
            picture[row, :, column][(along[heading] >= -(size // 16)) & (across[heading] <= size // 16)] = RAIL
    for number, (row, column), heading in _trains(simulation):
        arrow = (along[heading] >= -0.4 * size) & (2 * across[heading] <= 0.45 * size - along[heading])
        # Steps of the golden ratio keep neighbouring numbers far apart in hue.
        picture[row, :, column][arrow] = [255 * part for part in colorsys.hsv_to_rgb(number * 0.618 % 1, 0.8, 0.85)]
    return picture.reshape(rows * size, columns * size, 3)
