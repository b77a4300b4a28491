"""Random track plans for stations, junctions and corridors, each in graph and in grid form.

A plan is a row of parallel lanes, laid from west to east. Signals stand between its columns. In each column a lane runs
straight on, or takes part in one switch with the lane beside it.
"""

from __future__ import annotations

import random
from collections import defaultdict
from dataclasses import dataclass, field
from string import ascii_letters

import networkx as nx

from marl_rail.kinds.stations.railway.grid import grid_layout
from marl_rail.kinds.stations.railway.signals import signal_layout
from marl_rail.railway.model import Cell, Layout
from marl_rail.railway.splits import colour_hash

Link = tuple[int, int]  # from a lane west of a column to a lane east of it


@dataclass
class TrackPlan:
    """A plan is the track laid so far, column by column, with the random stream that decides the rest."""

    seed: str
    columns: list[list[Link]] = field(default_factory=list)
    lanes: list[int] = field(default_factory=list)  # at the east end so far

    def __post_init__(self) -> None:
        # Of all generators, only random.random() is promised to stay the same across versions.
        self.uniform = random.Random(self.seed).random

    def randint(self, minimum: int, maximum: int) -> int:
        """Draw a whole number from `minimum` to `maximum`."""
        return minimum + int(self.uniform() * (maximum - minimum + 1))

    def lay(self, *links: Link, ending: int | None = None) -> None:
        """Add a column. Lanes that `links` do not name run straight on, but for one that ends here."""
        taken = {west for west, _ in links} | {ending}
        self.columns.append([*links, *((lane, lane) for lane in self.lanes if lane not in taken)])
        self.lanes = sorted({east for _, east in self.columns[-1]})

    def plain(self, minimum: int, maximum: int) -> None:
        """Add from `minimum` to `maximum` columns in which all lanes run straight on."""
        for _ in range(self.randint(minimum, maximum)):
            self.lay()

    def crossover(self) -> None:
        """Add a column that joins two neighbouring lanes by one diagonal or by both."""
        upper = self.lanes[self.randint(0, len(self.lanes) - 2)]
        diagonals = [(upper, upper + 1), (upper + 1, upper)]
        chosen = (diagonals, diagonals[:1], diagonals[1:])[self.randint(0, 2)]
        self.lay((upper, upper), (upper + 1, upper + 1), *chosen)

    def throat(self, count: int, crossovers: float) -> None:
        """Split or merge the outer lanes until there are `count`. Lane 0 always stays."""
        while True:
            if len(self.lanes) > 1 and self.uniform() < crossovers:
                self.crossover()
            if len(self.lanes) == count:
                return
            sides = [(self.lanes[0], -1), (self.lanes[-1], 1)]
            if len(self.lanes) < count:
                lane, outwards = sides[self.randint(0, 1)]
                self.lay((lane, lane), (lane, lane + outwards))
            else:
                sides = [side for side in sides if side[0]]
                lane, outwards = sides[self.randint(0, len(sides) - 1)]
                self.lay((lane - outwards, lane - outwards), (lane, lane - outwards))
            if self.uniform() < crossovers / 2:
                self.lay()


def station(seed: str, size: int) -> TrackPlan:
    """Draw a station: two throats, with up to `size` + 1 tracks between them."""
    plan = TrackPlan(seed)
    plan.lanes = list(range(plan.randint(1, min(size, 2 + size // 4))))
    plan.plain(1, 2)
    plan.throat(plan.randint(1, len(plan.lanes)), 0.2)
    plan.throat(plan.randint(max(2, size - 1), size + 1), 0.25)
    plan.plain(1, 2)
    plan.throat(plan.randint(1, 2), 0.25)
    plan.throat(plan.randint(len(plan.lanes), max(2, len(plan.lanes))), 0.1)
    plan.plain(1, 2)
    return plan


def junction(seed: str, size: int) -> TrackPlan:
    """Draw a junction: a line fans out, and sheds up to `size` - 1 branches one after the other."""
    plan = TrackPlan(seed, lanes=[0])
    plan.plain(1, 2)
    for _ in range(plan.randint(1, max(1, size - 1))):
        plan.throat(plan.randint(3, 4), 0.25)
        plan.plain(1, 2)
        plan.lay(ending=plan.lanes[0] or plan.lanes[-1])
        plan.throat(plan.randint(1, 2), 0.25)
    plan.plain(1, 2)
    return plan


def corridor(seed: str, size: int) -> TrackPlan:
    """Draw a single-track line with `size` stations of two or three tracks, and two ends at either side."""
    plan = TrackPlan(seed, lanes=[0, 1])
    plan.lay()
    for _ in range(size):
        plan.throat(1, 0)
        plan.plain(1, 4)
        plan.throat(plan.randint(2, 3), 0)
        plan.plain(1, 2)
    plan.throat(1, 0)
    plan.plain(1, 4)
    plan.throat(2, 0)
    plan.lay()
    return plan


def fingerprint(plan: TrackPlan) -> int:
    """Return a number that is equal for plans with the same connections, however they are drawn or turned.

    It hashes the Weisfeiler-Leman colours, and ignores which way a crossover leads, since a grid does.
    """
    beside = defaultdict(set)
    for boundary, column in enumerate(plan.columns):
        crossings = [(east, west) for west, east in column if (west, west) in column and (east, east) in column]
        for west, east in column + crossings:
            beside[boundary, west].add((boundary + 1, east))
            beside[boundary + 1, east].add((boundary, west))
    return colour_hash(beside, dict.fromkeys(beside, 0))


def _cell(plan_top: int, boundary: int, lane: int) -> Cell:
    return 2 * (lane - plan_top), 2 * boundary


def _marks(plan: TrackPlan, top: int) -> dict[Cell, str]:
    """Return the character of each cell with track, as in the text of a grid."""
    marks: dict[Cell, str] = {}
    for boundary, column in enumerate(plan.columns):
        for west, east in column:
            west_row, left = _cell(top, boundary, west)
            east_row, right = _cell(top, boundary + 1, east)
            marks[west_row, left] = marks[east_row, right] = "-"
            marks.setdefault((west_row, left + 1), "-")
            if west != east:
                marks[west_row, left + 1] = marks[east_row, left + 1] = "+"
                marks[(west_row + east_row) // 2, left + 1] = "|"
    return marks


def _top(plan: TrackPlan) -> int:
    return min(min(link) for column in plan.columns for link in column)


def as_graph(plan: TrackPlan) -> Layout:
    """Build the plan as a graph of signals."""
    graph: nx.DiGraph[str] = nx.DiGraph()
    top = _top(plan)
    cells = dict[str, Cell]()
    for boundary, column in enumerate(plan.columns):
        for west, east in sorted(column, key=lambda link: link[0] != link[1]):  # straight on is the main line
            names = f"{boundary}.{west - top + 1}", f"{boundary + 1}.{east - top + 1}"
            cells.update(zip(names, (_cell(top, boundary, west), _cell(top, boundary + 1, east)), strict=True))
            graph.add_edge(*names)
    return signal_layout(graph, drawing=([cells[name] for name in graph], frozenset(_marks(plan, top))))


def as_grid(plan: TrackPlan) -> Layout:
    """Build the plan as a grid."""
    marks = _marks(plan, _top(plan))
    ends = [(r, c) for (r, c), mark in marks.items() if mark == "-" and not {(r, c - 1), (r, c + 1)} <= marks.keys()]
    marks.update(zip(ends, ascii_letters, strict=False))
    rows, columns = (1 + max(cell[axis] for cell in marks) for axis in (0, 1))
    return grid_layout(["".join(marks.get((row, column), ".") for column in range(columns)) for row in range(rows)])
