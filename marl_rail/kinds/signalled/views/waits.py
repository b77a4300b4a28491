"""The waits on a signalled railway, where a train that misses its route must brake to a stand."""

import numpy as np

from marl_rail._compile.jit import kernel
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.kinds.displib.waits import OperationWaitFinder
from marl_rail.kinds.signalled.sim.reader import SignalReader
from marl_rail.kinds.signalled.sim.records import OUTSIDE
from marl_rail.railway.model import NONE
from marl_rail.sim.tables import Array


@kernel
def _fill_stopping_times(rulebook: OperationRules, visits: Array, timings: Array, seconds: Array) -> None:
    for row in range(len(visits)):
        seconds[row] = rulebook.stopping_time(visits[row].place, timings[row])


class SignalWaitFinder(OperationWaitFinder):
    def releases(self, stays: Array) -> Array:
        """A stay is a lock, which lasts up to its release."""
        return np.zeros(len(stays), np.int64)

    def stopping_times(self) -> Array:
        reader = self.rulebook.reader
        assert isinstance(reader, SignalReader)
        assert isinstance(self.rulebook, OperationRules)
        visits, timings, _ = reader.visits(self.simulation.state)
        seconds = np.zeros(len(visits), np.int64)
        _fill_stopping_times(self.rulebook, visits, timings, seconds)
        return seconds

    def resource_at(self, place: int) -> int:
        """Of all that a train holds, which may include connections, name the section before its signal."""
        is_outside = self.rulebook.own.operations["role"][place] == OUTSIDE
        return NONE if is_outside else int(self.rulebook.places["point"][place])
