"""An episode as a table of stays: which train held which track, from when to when."""

import numpy as np

from marl_rail.railway.leaving import may_leave, running_time
from marl_rail.railway.model import NONE
from marl_rail.sim.state import ARRIVED, NOT_STARTED, State
from marl_rail.sim.tables import Array, Tables, record, table_of

STAY = record(
    *("train", "place", "resource", "leg", "track", "entered", "left"),
    "ready",  # when its running or process time would be over, had it begun at once
    "open",  # it was still there when the episode ended
)


def stays_from_journal(rail: Tables, state: State) -> Array:
    journal, legs = state.journal, np.arange(len(rail.legs))
    numbers = np.searchsorted(rail.services["first_leg"], legs, "right") - 1
    trains = state.trains[numbers]
    still_there = (legs == trains["leg"]) & (trains["status"] != ARRIVED)
    durations = rail.legs["duration"].copy()
    for leg in np.flatnonzero(rail.legs["slow_order"] != NONE):
        durations[leg] = running_time(
            rail.slow_orders, rail.legs["slow_order"][leg], journal["entered"][leg], durations[leg]
        )
    stays = table_of(
        STAY,
        **{"train": numbers, "place": rail.legs["place"], "leg": legs, "track": journal["track"], "open": still_there},
        resource=rail.legs["resource"],
        entered=journal["entered"],
        left=np.where(still_there, state.clock["now"][0], journal["left"]),
        ready=may_leave(journal["entered"], durations, rail.legs["earliest"] + trains["shift"]),
    )
    happened: Array = stays[(trains["status"] != NOT_STARTED) & (legs <= trains["leg"])]
    return happened


def stays_from_log(rail: Tables, state: State) -> Array:
    log = state.log[: state.clock["logged"][0]]
    if not len(log):
        return np.zeros(0, STAY)
    log = log[np.argsort(log["train"], kind="stable")]
    last = np.append(log["train"][1:] != log["train"][:-1], True)
    columns = {name: log[name] for name in ("train", "place", "leg", "track")}
    left = np.where(last, state.clock["now"][0], np.roll(log["time"], -1))
    stays = table_of(STAY, **columns, entered=log["time"], left=left, ready=log["time"] + log["stay"], open=last)
    held: Array = stays[log["place"] != NONE]
    held["resource"] = rail.places["resource"][held["place"]]
    return held
