"""Read an episode on a signalled railway: its delay, stops and energy, and for how long each section was locked."""

from dataclasses import replace

import numpy as np

from marl_rail._compile.jit import kernel
from marl_rail.kinds.displib.sim.operations import uses_of
from marl_rail.kinds.displib.sim.rulebook import ProblemReader
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.kinds.signalled.model import JOULES_IN_A_KWH
from marl_rail.kinds.signalled.sim.records import HALT
from marl_rail.railway.model import NONE
from marl_rail.sim.reader import Result, stays_from_log
from marl_rail.sim.snapshot import NO_SCRATCH
from marl_rail.sim.state import ARRIVED, State, open_state
from marl_rail.sim.tables import CERTAIN, Array


@kernel
def _fill_timings(rulebook: OperationRules, visits: Array, timings: Array, releases: Array) -> None:
    """Find the timing of each visit to an operation again, and the release of each of its uses."""
    count = 0
    for row in range(len(visits)):
        visit = visits[row]
        timing = rulebook.first_timing(visit.train)
        if row and visits[row - 1].train == visit.train:
            previous = visits[row - 1]
            timing = rulebook.timing_after(
                timings[row - 1], previous.place, visit.place, visit.entered > previous.ready
            )
        timings[row] = timing
        for use in uses_of(rulebook, visit.place):
            releases[count] = rulebook.release_of(use, timing)
            count += 1


class SignalReader(ProblemReader):
    """A result's `cost` is its delay in seconds, with the energy at its weight."""

    own_figures = ("delay", "unplanned_stops", "energy", "cost")

    def judged(self, result: Result, forecasts: Array, memory: Array) -> Result:
        trains = open_state(self.rulebook, memory, NO_SCRATCH).trains
        return replace(
            result,
            delay=self.cost_of((trains["delay"] - trains["energy_cost"]).sum()),
            cost=result.delay,
            unplanned_stops=int(trains["unplanned_stops"].sum()),
            energy=float(trains["joules"].sum() / JOULES_IN_A_KWH),
        )

    def cost_of(self, total: float) -> float:
        return float(total / self.rulebook.rules["departures"][0])

    def disturbances_to_come(self, state: State) -> float:
        operations = self.rulebook.own.operations
        halts = operations[operations["role"] == HALT]
        trains = state.trains[halts["train"]]
        is_ahead = (trains["status"] != ARRIVED) & (np.flatnonzero(operations["role"] == HALT) > trains["place"])
        stops = np.unique(halts[["train", "stands"]][is_ahead])
        return float(len(stops) * self.rulebook.rules["long_halt_rate"][0] / CERTAIN)

    def visits(self, state: State) -> tuple[Array, Array, Array]:
        """Return a STAY for each operation so far, the timing of each, and the release of each of their uses."""
        visits = stays_from_log(self.rulebook, state)
        operations = self.rulebook.own.operations[visits["place"]]
        timings = np.zeros(len(visits), np.int64)
        releases = np.zeros((operations["end_use"] - operations["first_use"]).sum(), np.int64)
        assert isinstance(self.rulebook, OperationRules)
        _fill_timings(self.rulebook, visits, timings, releases)
        return visits, timings, releases

    def stays(self, state: State) -> Array:
        """Return one stay for each time that a resource was locked for a train, up to its release."""
        stays = super().stays(state)
        stays["left"] += np.where(stays["open"], 0, self.visits(state)[2])
        stays = stays[np.lexsort((stays["resource"], stays["train"]))]
        firsts = []
        owner = None
        locked_until = NONE
        for row, (*key, entered, left) in enumerate(stays[["train", "resource", "entered", "left"]].tolist()):
            if key != owner or entered > locked_until:
                firsts.append(row)
                owner = key
                locked_until = left
            locked_until = max(locked_until, left)
        locks = stays[firsts]
        if len(locks):
            locks["open"] = np.maximum.reduceat(stays["open"], firsts)
            locks["left"] = locks["ready"] = np.maximum.reduceat(stays["left"], firsts)
        in_order: Array = locks[np.lexsort((locks["left"], locks["entered"], locks["train"]))]
        return in_order
