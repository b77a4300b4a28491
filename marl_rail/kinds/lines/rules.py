"""The keys `rules.*` that only lines have."""

from dataclasses import dataclass, replace

from marl_rail.railway.model import Rules, Train


@dataclass(frozen=True)
class LineRules(Rules):
    made_for = "a line with a timetable"

    # A train may leave a station early where it has no minimum halt, as in the simulator of the public lines.
    early_departures: bool = False


RULES = LineRules


def leaving_early(trains: tuple[Train, ...]) -> tuple[Train, ...]:
    """Return the trains under `rules.early_departures`: the timetable holds one only where it has a minimum halt."""
    return tuple(
        replace(train, itinerary=tuple(leg if leg.duration else leg._replace(earliest=None) for leg in train.itinerary))
        for train in trains
    )
