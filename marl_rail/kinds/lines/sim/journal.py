"""On a line the journal holds all that has happened, so no log of moves is needed."""

import numpy as np

from marl_rail.kinds.lines.slow_orders import running_time
from marl_rail.railway.model import NONE
from marl_rail.sim.forecast import may_leave
from marl_rail.sim.reader import STAY, EpisodeReader
from marl_rail.sim.state import ARRIVED, NOT_STARTED, State
from marl_rail.sim.tables import Array, table_of


class LineReader(EpisodeReader):
    """Reads episodes on a line from their journal."""

    def share_done(self, state: State) -> float:
        return float((state.clock["moves"][0] + 1) / (len(self.rulebook.legs) + len(self.rulebook.services)))

    def stays(self, state: State) -> Array:
        """Return a STAY row for each leg that a train has entered, train after train."""
        rulebook = self.rulebook
        journal = state.journal
        legs = np.arange(len(rulebook.legs))
        numbers = np.searchsorted(rulebook.services["first_leg"], legs, "right") - 1
        trains = state.trains[numbers]
        still_there = (legs == trains["leg"]) & (trains["status"] != ARRIVED)
        durations = rulebook.legs["duration"].copy()
        for leg in np.flatnonzero(rulebook.legs["slow_order"] != NONE):
            durations[leg] = running_time(
                rulebook.own.slow_orders, rulebook.legs["slow_order"][leg], journal["entered"][leg], durations[leg]
            )
        stays = table_of(
            STAY,
            train=numbers,
            place=rulebook.legs["place"],
            leg=legs,
            track=journal["track"],
            open=still_there,
            resource=rulebook.legs["resource"],
            entered=journal["entered"],
            left=np.where(still_there, state.clock["now"][0], journal["left"]),
            ready=may_leave(journal["entered"], durations, rulebook.legs["earliest"] + trains["shift"]),
        )
        happened: Array = stays[(trains["status"] != NOT_STARTED) & (legs <= trains["leg"])]
        return happened
