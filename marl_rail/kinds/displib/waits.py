"""The waits of trains that run through operations, and how late those trains end."""

import numpy as np

from marl_rail.render.wait_finder import WaitFinder
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED
from marl_rail.sim.tables import Array


class OperationWaitFinder(WaitFinder):
    """A train holds any number of resources, and each has its own release time in place of a headway."""

    def read_visits(self) -> Array:
        """A train does not wait before the earliest start of the operation that it takes next."""
        visits = super().read_visits()
        next_start = np.roll(self.rulebook.own.operations["earliest"][visits["place"]], -1)
        visits["ready"] = np.where(visits["open"], visits["ready"], np.maximum(visits["ready"], next_start))
        return visits

    def stays(self) -> Array:
        return self.rulebook.reader.stays(self.simulation.state)

    def releases(self, stays: Array) -> Array:
        bounds = self.rulebook.own.operations[["first_use", "end_use"]][self.visits["place"]].tolist()
        releases: Array = self.rulebook.own.uses["release"][[use for first, end in bounds for use in range(first, end)]]
        return releases


def lateness_at_last_threshold(simulation: Simulation) -> dict[int, int]:
    """Return the seconds by which each train that has arrived missed the last threshold that it is charged for."""
    own = simulation.rulebook.own
    started = simulation.passages()
    operations = own.operations[started["place"]]
    is_charged = operations["first_charge"] < operations["end_charge"]
    has_arrived = simulation.state.trains["status"][started["train"]] == ARRIVED
    rows = np.flatnonzero(is_charged & has_arrived)
    late = started["time"][rows] - own.charges["threshold"][operations["first_charge"][rows]]
    return dict(zip(started["train"][rows].tolist(), late.clip(0).tolist(), strict=True))  # the last of a train stays
