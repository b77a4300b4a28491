"""The fewest moves from every place of a level to some of its cells."""

from typing import Any

import numpy as np
import numpy.typing as npt

from marl_rail._compile.jit import kernel
from marl_rail.railway.model import NONE

Array = npt.NDArray[Any]


def moves_to_go(successors: Array, cell_of: Array, targets: Array, unreachable: int) -> Array:
    """Return the fewest moves by [target, place], given each place's successors and the number of its cell."""
    places, slots = np.nonzero(successors != NONE)
    onward = successors[places, slots]
    order = np.argsort(onward, kind="stable")
    moves = np.where(cell_of == targets[:, None], 0, unreachable)
    bounds = np.searchsorted(onward[order], np.arange(len(cell_of) + 1))
    _spread(places[order], bounds, moves, np.zeros(len(cell_of), np.int64))
    return moves


@kernel
def _spread(predecessors: Array, bounds: Array, table: Array, queue: Array) -> None:
    """Fill in each row of the table, by a breadth-first search backwards from its places with 0 moves."""
    for moves in table:
        done = 0
        count = 0
        for place in range(len(moves)):
            if moves[place] == 0:
                queue[count] = place
                count += 1
        while done < count:
            place = queue[done]
            done += 1
            for before in predecessors[bounds[place] : bounds[place + 1]]:
                if moves[before] > moves[place] + 1:
                    moves[before] = moves[place] + 1
                    queue[count] = before
                    count += 1
