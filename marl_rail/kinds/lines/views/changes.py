"""What was wrong with a timetable, what a schedule changed, and where its delay fell."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from marl_rail.railway.model import Railway
from marl_rail.report.charts import Chart
from marl_rail.report.views.delays import largest_bars, train_bars
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.tables import NEVER, Array


class PlannedUse(NamedTuple):
    """The timetable has a train in a resource from one tick to another."""

    entered: int
    left: int
    train: int
    leg: int  # counted over all trains


class Conflict(NamedTuple):
    """The timetable sends `train` into a resource whose tracks `others` all hold."""

    time: int
    resource: str
    train: str
    others: tuple[str, ...]
    number: int  # of the resource


class Change(NamedTuple):
    """A change says how one train's schedule differs from its timetable."""

    train: str
    first_station: str  # where its times or its order first differ
    largest_delay: int
    final_delay: int
    now_after: tuple[str, ...]  # trains that now enter a section before it, against the timetable


def _planned_uses(railway: Railway, shifts: Sequence[int] = ()) -> dict[int, list[PlannedUse]]:
    uses = defaultdict(list)
    number = 0
    for index, train in enumerate(railway.trains):
        legs = train.itinerary if train.closes is None else ()
        shift = shifts[index] if shifts else 0
        # A section is entered when the station before it is due to be left.
        times = [time + shift for leg in legs[::2] for time in (leg.arrival or 0, leg.due or 0)]
        for position, leg in enumerate(legs):
            resource = railway.layout.places[leg.place].resource
            uses[resource].append(PlannedUse(times[position], times[position + 1], index, number))
            number += 1
    return uses


def conflicts(railway: Railway, shifts: Sequence[int] = ()) -> list[Conflict]:
    """Return the timetable's conflicts in the order of time, with each train moved by its shift."""
    found = []
    for number, uses in _planned_uses(railway, shifts).items():
        resource = railway.layout.resources[number]
        holders = list[PlannedUse]()
        for use in sorted(uses):
            holders = [other for other in holders if other.left + railway.rules.headway > use.entered]
            if len(holders) >= resource.tracks:
                others = tuple(railway.trains[other.train].name for other in holders[-resource.tracks :])
                found.append(Conflict(use.entered, resource.name, railway.trains[use.train].name, others, number))
            holders.append(use)
    return sorted(found)


def _overtakings(railway: Railway, entered: list[int]) -> dict[int, list[int]]:
    """Return, by leg, the trains that entered its section before it although the timetable has them later."""
    passed_by = {}
    for resource, uses in _planned_uses(railway).items():
        if not railway.layout.resources[resource].is_station:
            gone: list[PlannedUse] = []  # in the timetable's order
            for use in sorted(uses, key=lambda use: (entered[use.leg], use.entered)):
                place = bisect_right(gone, use.entered, key=lambda other: other.entered)
                if gone[place:]:
                    passed_by[use.leg] = [other.train for other in gone[place:]]
                gone.insert(place, use)
    return passed_by


def changes(railway: Railway, journal: Array) -> Iterator[Change]:
    """Yield the trains that leave a station late or early, arrive late, or have lost their place in the order."""
    entered = journal["entered"].tolist()
    left = journal["left"].tolist()
    passed_by = _overtakings(railway, entered)
    first = 0
    for train in railway.trains:
        calls = list(enumerate(train.itinerary, first))[::2]
        first += len(train.itinerary)
        delays = [left[number] - (leg.due or 0) for number, leg in calls]
        after = [other for number, _ in calls[:-1] for other in passed_by.get(number + 1, ())]
        for (number, leg), delay in zip(calls, delays, strict=True):
            if delay or entered[number] > (leg.arrival or 0) or (number + 1 < first and number + 1 in passed_by):
                station = railway.layout.resources[railway.layout.places[leg.place].resource].name
                names = tuple(railway.trains[other].name for other in dict.fromkeys(after))
                yield Change(train.name, station, max(delays), delays[-1], names)
                break


def lateness_charts(simulation: Simulation, stays: Array) -> list[Chart]:
    """Chart the largest lateness of each train's departures, and the mean by station and by priority."""
    railway = simulation.railway
    rulebook = simulation.rulebook
    trains = [train.name for train in railway.trains]
    stays = stays[(rulebook.legs["due"][stays["leg"]] < NEVER) & (stays["open"] == 0)]
    late = np.maximum(
        0, stays["left"] - rulebook.legs["due"][stays["leg"]] - simulation.state.trains["shift"][stays["train"]]
    )
    levels, priorities = np.unique(rulebook.services["priority"][stays["train"]], return_inverse=True)
    # Trains are ranked as on the console and in changes.csv.
    largest = np.zeros(len(trains), np.int64)
    np.maximum.at(largest, stays["train"], late)
    unit = "Minutes late, largest over its departures"
    charts = [train_bars("delay_by_train", "Delay by train", unit, trains, largest, np.unique(stays["train"]))]
    for what, names, groups in (
        ("station", [resource.name for resource in railway.layout.resources], stays["resource"]),
        ("priority", [f"Priority {level}" for level in levels], priorities),
    ):
        counts = np.bincount(groups, minlength=len(names))
        means = np.bincount(groups, late, len(names)) / np.maximum(1, counts)
        unit = "Minutes late, mean over departures"
        charts.append(largest_bars(f"delay_by_{what}", f"Delay by {what}", unit, names, means, np.flatnonzero(counts)))
    return charts if len(stays) else []
