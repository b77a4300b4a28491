"""The fewest moves from every place of a level to some of its places."""

from typing import Any

import numpy as np
import numpy.typing as npt

from marl_rail._compile.jit import kernel
from marl_rail.railway.model import NONE

Array = npt.NDArray[Any]


class BackwardSearch:
    """Searches a level's track backwards. A place from which no goal can be reached gets `unreachable`."""

    def __init__(self, successors: Array, unreachable: int) -> None:
        places, slots = np.nonzero(successors != NONE)
        onward = successors[places, slots]
        order = np.argsort(onward, kind="stable")
        self.unreachable = unreachable
        self._predecessors = places[order]
        self._bounds = np.searchsorted(onward[order], np.arange(len(successors) + 1))

    def to(self, goals: Any, moves_after: Any = 0, avoiding: Any = ()) -> Array:
        """Return the fewest moves from each place, by way of the first goal on its route and `moves_after`."""
        goals = np.array(goals, np.int64)
        moves = np.full(len(self._bounds) - 1, self.unreachable)
        moves[goals] = moves_after
        is_settled = np.zeros(len(moves), bool)
        is_settled[[*goals, *avoiding]] = True
        nearest_first = goals[np.argsort(moves[goals], kind="stable")]
        _spread(self._predecessors, self._bounds, nearest_first, is_settled, moves, np.empty_like(moves))
        return moves


@kernel
def _spread(predecessors: Array, bounds: Array, goals: Array, is_settled: Array, moves: Array, queue: Array) -> None:
    """Search breadth first. Each goal joins in once the search has got as far as that goal's own number."""
    joined = 0
    done = 0
    count = 0
    while joined < len(goals) or done < count:
        if done == count or (joined < len(goals) and moves[goals[joined]] <= moves[queue[done]]):
            place = goals[joined]
            joined += 1
        else:
            place = queue[done]
            done += 1
        for before in predecessors[bounds[place] : bounds[place + 1]]:
            if not is_settled[before]:
                is_settled[before] = True
                moves[before] = moves[place] + 1
                queue[count] = before
                count += 1
