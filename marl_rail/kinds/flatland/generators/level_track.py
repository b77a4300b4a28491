"""Track for generated levels: cities of parallel tracks, and lines between them."""

from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from marl_rail._compile.heap import pop, push
from marl_rail._compile.jit import kernel
from marl_rail.kinds.flatland.railway.transitions import joining
from marl_rail.railway.model import EAST, NORTH, SOUTH, STEPS, WEST, Cell, opposite

Array = npt.NDArray[Any]

RADIUS = 4  # from a city's middle to its gates
SPACING = 2 * RADIUS + 3
NODE_BITS = 24
JOIN = np.array([[joining(side, other) if side != other else 0 for other in range(4)] for side in range(4)])


def _buildable() -> Array:
    """Tell for each value of a cell's transitions whether it is plain track, a switch, a crossing or a slip."""
    straights = (JOIN[NORTH, SOUTH], JOIN[EAST, WEST])
    curves = [JOIN[side, (side + 1) % 4] for side in range(4)]
    kinds = [*straights, *curves, sum(straights), *map(sum, product((*straights, sum(straights)), curves))]
    kinds += [curves[k] + curves[k - 1] for k in range(4)]
    kinds += [curves[k] + curves[k + 2] + sum(straights) for k in range(2)]
    return np.isin(np.arange(1 << 16), kinds)


BUILDABLE = _buildable()


class City(NamedTuple):
    """A city is a few parallel tracks, at which trains start and arrive."""

    middle: Cell
    heading: int  # NORTH or EAST: the way its tracks run
    tracks: int

    def cell(self, along: int, track: int) -> Cell:
        """Return the cell of a track, `along` cells from the middle.

        Tracks count from left to right, as seen in `heading`.
        """
        ahead = STEPS[self.heading]
        right = STEPS[self.heading + 1]
        across = track - self.tracks // 2
        return (
            self.middle[0] + along * ahead[0] + across * right[0],
            self.middle[1] + along * ahead[1] + across * right[1],
        )


class CityGate(NamedTuple):
    """A line may leave a city at a gate."""

    cell: Cell
    heading: int  # out of the city


def lay_track(random: np.random.Generator, shape: Cell, max_cities: int) -> tuple[Array, list[City]]:
    """Place cities at random and join them by lines. Return the grid of transitions, and the cities."""
    grid = np.zeros(shape, np.int64)
    built_up = np.zeros(shape, bool)
    middles = _place_cities(random, shape, max_cities)
    nearest = [sorted(set(middles) - {here}, key=lambda there: (_manhattan(here, there), there)) for here in middles]
    cities = [
        City(here, _bearing(here, others[0]) % 2, 2 * int(random.integers(1, 3)))
        for here, others in zip(middles, nearest, strict=True)
    ]
    gates = {city.middle: _build_city(random, grid, built_up, city) for city in cities}
    scratch = np.zeros((4, grid.size * 12), np.int64)
    for here, others in zip(middles, nearest, strict=True):
        for gate in gates[here]:
            there = min(others, key=lambda there: (0, 2, 3, 1)[(_bearing(here, there) - gate.heading) % 4])
            goal = min(gates[there], key=lambda other: _manhattan(gate.cell, other.cell))
            _connect(grid, built_up, BUILDABLE, JOIN, (*gate.cell, gate.heading), (*goal.cell, goal.heading), scratch)
    _prune(grid)
    return grid, cities


def _manhattan(one: Cell, other: Cell) -> int:
    return abs(one[0] - other[0]) + abs(one[1] - other[1])


def _bearing(here: Cell, there: Cell) -> int:
    down = there[0] - here[0]
    right = there[1] - here[1]
    if abs(down) > abs(right):
        return SOUTH if down > 0 else NORTH
    return EAST if right > 0 else WEST


def _place_cities(random: np.random.Generator, shape: Cell, max_cities: int) -> list[Cell]:
    while True:
        free = np.zeros(shape, bool)
        middles = list[Cell]()
        free[RADIUS + 1 : -RADIUS - 1, RADIUS + 1 : -RADIUS - 1] = True
        while len(middles) < max_cities and free.any():
            row, column = divmod(int(random.choice(np.flatnonzero(free))), shape[1])
            free[max(0, row - SPACING + 1) : row + SPACING, max(0, column - SPACING + 1) : column + SPACING] = False
            middles.append((row, column))
        if len(middles) > 1:
            return middles


def _build_city(random: np.random.Generator, grid: Array, built_up: Array, city: City) -> list[CityGate]:
    """Lay two through tracks with a pair of crossovers at each end, and perhaps a loop on each side.

    Return the gates.
    """
    ahead, right, back, left = ((city.heading + turn) % 4 for turn in range(4))
    one = city.tracks // 2 - 1
    other = city.tracks // 2
    gates = []
    for along in range(1 - RADIUS, RADIUS):
        for track in range(city.tracks):
            built_up[city.cell(along, track)] = True
            has_track = track in (one, other) or along == 0
            grid[city.cell(along, track)] = JOIN[ahead, back] if has_track else 0
    for end, outward, inward in ((1, ahead, back), (-1, back, ahead)):
        joins = [(3, one, outward, inward), (2, one, inward, outward)]
        if city.tracks > 2:
            joins += [(1, 0, inward, outward), (1, other, outward, inward)]
        for along, track, own_side, other_side in joins:
            grid[city.cell(end * along, track)] |= JOIN[own_side, right]
            grid[city.cell(end * along, track + 1)] |= JOIN[left, other_side]
        gates += [CityGate(city.cell(end * RADIUS, track), outward) for track in (one, other)[: random.integers(1, 3)]]
    return gates


@kernel
def _connect(
    grid: Array,
    built_up: Array,
    buildable: Array,
    join: Array,
    start: tuple[int, int, int],
    goal: tuple[int, int, int],
    scratch: Array,
) -> None:
    """Lay the shortest line between two gates, by A* over cells and headings. It shuns track that is already there."""
    rows, columns = grid.shape
    cost = scratch[0]
    came_from = scratch[1]
    heap = scratch[2]
    for node in range(4 * grid.size):
        cost[node] = 1 << NODE_BITS
    first = 4 * (start[0] * columns + start[1]) + start[2]
    cost[first] = 0
    heap[0] = first
    size = 1
    while size:
        size -= 1
        node = pop(heap, size) & (1 << NODE_BITS) - 1
        row = node // 4 // columns
        column = node // 4 % columns
        side = (node + 2) % 4
        for way in range(4):
            if way == side or not buildable[grid[row, column] | join[side, way]]:
                continue
            if (row, column, (way + 2) % 4) == goal:
                while True:
                    grid[node // 4 // columns, node // 4 % columns] |= join[(node + 2) % 4, way]
                    if node == first:
                        return
                    way = node % 4
                    node = came_from[node]
            down = row + STEPS[way][0]
            across = column + STEPS[way][1]
            if 0 <= down < rows and 0 <= across < columns and not built_up[down, across]:
                onward = 4 * (down * columns + across) + way
                through = cost[node] + (2 if grid[down, across] else 1)
                if through < cost[onward]:
                    cost[onward] = through
                    came_from[onward] = node
                    estimate = through + abs(down - goal[0]) + abs(across - goal[1])
                    push(heap, size, (estimate << NODE_BITS) | onward)
                    size += 1


def _prune(grid: Array) -> None:
    """Remove track that leads nowhere."""
    while True:
        before = grid.copy()
        padded = np.pad(grid, 1)
        leads_on = [
            np.roll(padded, (-down, -right), (0, 1))[1:-1, 1:-1] & JOIN[opposite(side)].sum() > 0
            for side, (down, right) in enumerate(STEPS)
        ]
        for side, other in combinations(range(4), 2):
            grid[~(leads_on[side] & leads_on[other])] &= ~JOIN[side, other]
        if np.array_equal(grid, before):
            return
