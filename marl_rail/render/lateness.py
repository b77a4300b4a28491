"""How late the trains of an episode end."""

import numpy as np

from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED
from marl_rail.sim.tables import NEVER


def final_lateness(simulation: Simulation) -> dict[int, int]:
    """Return the ticks by which each train that has arrived was late. Without a timetable, that is its delay."""
    rulebook = simulation.rulebook
    trains = simulation.state.trains
    late = trains["delay"]
    if len(rulebook.legs):
        late = trains["ready"] - rulebook.legs["due"][rulebook.services["last_leg"]] - trains["shift"]
    return {train: max(0, int(late[train])) for train in np.flatnonzero(trains["status"] == ARRIVED).tolist()}


def lateness_alone(simulation: Simulation) -> dict[int, int]:
    """Return the ticks by which trains would end late with no wait at all, since their timetable is too tight."""
    legs = simulation.rulebook.legs
    late = {}
    for train, service in enumerate(simulation.rulebook.services):
        own = legs[service["first_leg"] : service["last_leg"] + 1]
        if len(own) and own["due"][-1] < NEVER:
            time = service["start"]
            for duration, earliest in own[["duration", "earliest"]].tolist():
                time = max(time + duration, earliest)
            late[train] = int(time - own["due"][-1])
    return {train: ticks for train, ticks in late.items() if ticks > 0}
