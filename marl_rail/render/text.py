"""A state as text."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from marl_rail.railway.model import EAST, NONE, STEPS, WEST, Cell, Railway, opposite
from marl_rail.render.drawing import is_drawn_by_its_kind
from marl_rail.render.schematic import has_stations, require_map, schematic_of
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ON_RAILWAY

ARROWS = "^>v<"


def as_text(simulation: Simulation) -> str:
    """Draw the track in characters, with an arrow for each train and a star where several share a cell."""
    railway = simulation.railway
    rulebook = simulation.rulebook
    require_map(railway)
    cells = [point.cell for point in railway.layout.points]
    if is_drawn_by_its_kind(railway):
        marks = dict.fromkeys(railway.layout.track_cells, "-")
    else:
        cells = cells if railway.layout.is_map else schematic_of(railway).cells
        marks = _track(railway, cells)
    for train in simulation.state.trains[np.flatnonzero(simulation.state.trains["status"] == ON_RAILWAY)]:
        place = rulebook.places[train["place"]]
        track = (train["track"] - rulebook.resources[place["resource"]]["first_track"]) % place["rows"]
        cell = cells[place["point"]][0] + int(track), cells[place["point"]][1]
        marks[cell] = "*" if marks.get(cell, " ") in ARROWS + "*" else ARROWS[place["heading"]]
    rows, columns = (1 + max(cell[axis] for cell in marks) for axis in (0, 1))
    lines = ("".join(marks.get((row, column), " ") for column in range(columns)).rstrip() for row in range(rows))
    return "\n".join([f"tick {simulation.now}, {simulation.outcome}", *lines])


def _mark(headings: set[int]) -> str:
    if headings <= {EAST, WEST}:
        return "-"
    return "+" if headings & {EAST, WEST} else "|"


def _track(railway: Railway, cells: list[Cell]) -> dict[Cell, str]:
    layout = railway.layout
    joins = defaultdict[Cell, set[int]](set)  # the headings in which track leaves each cell
    if railway.layout.is_map:
        joins |= {cell: set() for cell in layout.track_cells}
        for place in layout.places:
            joins[cells[place.point]].update(layout.places[to].heading for to in place.successors if to != NONE)
    else:
        for cell, following in (pair for way in schematic_of(railway).ways.values() for pair in pairwise(way)):
            heading = STEPS.index((following[0] - cell[0], following[1] - cell[1]))
            joins[cell].add(heading)
            joins[following].add(opposite(heading))
    marks = {cell: _mark(headings) for cell, headings in joins.items()}
    if has_stations(layout):
        for place in layout.places:
            resource = layout.resources[place.resource]
            row, column = cells[place.point]
            marks |= {(row + track, column): "=" if resource.is_station else "-" for track in range(resource.tracks)}
    return marks
