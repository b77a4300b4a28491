"""An episode can be told as a table of stays: which train held which track, from when to when."""

import numpy as np

from marl_rail.railway.model import NONE
from marl_rail.sim.state import State
from marl_rail.sim.tables import Array, Tables, record, table_of

STAY = record(
    *("train", "place", "resource", "leg", "track", "entered", "left"),
    "ready",  # when its running or process time would be over, had it begun at once
    "open",  # it was still there when the episode ended
)


def stays_from_log(rulebook: Tables, state: State) -> Array:
    """Return a STAY row for each place that the log shows a train entering, train after train."""
    log = state.log[: state.clock["logged"][0]]
    if not len(log):
        return np.zeros(0, STAY)
    log = log[np.argsort(log["train"], kind="stable")]
    last = np.append(log["train"][1:] != log["train"][:-1], True)
    columns = {name: log[name] for name in ("train", "place", "leg", "track")}
    left = np.where(last, state.clock["now"][0], np.roll(log["time"], -1))
    stays = table_of(STAY, **columns, entered=log["time"], left=left, ready=log["time"] + log["stay"], open=last)
    held: Array = stays[log["place"] != NONE]
    held["resource"] = rulebook.places["resource"][held["place"]]
    return held
