"""The tables hold what stays fixed during an episode, as the kernel reads it."""

from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from marl_rail._compile.by_reference import passed_by_reference

Array = npt.NDArray[Any]
Record = Any  # one row of a structured array

NEVER = 1 << 38  # later than any tick and longer than any route
MAX_TRAINS = 1 << 20
CERTAIN = 1 << 30  # chances are whole numbers out of this
PAPER, DELAY, SETTLED, ARRIVAL, NOTHING, CONSIDERATE = range(6)  # the compiled rewards, in Rules.reward
THOUSAND = 1000


def record(*fields: str) -> np.dtype[Any]:
    """Return the dtype of a row whose fields are all 64-bit integers."""
    return np.dtype([(name, np.int64) for name in fields], align=True)


RULES = record(
    *("headway", "wait", "patience", "time_limit", "shift"),
    "reward",  # which of the compiled ones, or NONE
    "shared_fate",  # a train's return is complete only when all trains have arrived
    *("breakdown_rate", "breakdown_min", "breakdown_max", "slow_rate", "slow_max"),
    "deadlock_penalty",  # in thousandths
    *("crew_first", "crew_every", "crew_minutes"),
    "minutes",  # of an episode on circuits, with its crew changes
    "actions",
    "departures",  # how many the delay is averaged over
    "long_runs",  # some itinerary has two single-track resources in a row
    "tracks",  # in all resources together
    *("witness_size", "visited_slots"),  # the room that the mask for free routing needs
    *("own_words", "own_record", "own_scratch"),  # the rulebook's room in the state, in the journal and for its work
    *("delay_rate", "delay_min", "delay_max"),  # of departures, on a level
    *("route_costs", "largest_group"),  # by which a level's safety mask lays routes, and lets trains enter
    "gradual",  # a level's trains need more than a step to reach their speed, or to halt
    "routine_rate",
    "held_for_good",  # some train's last operation has resources
    "paused",  # a level's trains move only when the caller steps them
)
RESOURCE = record(
    *("tracks", "first_track", "is_station"),
    *("first_place", "is_junction"),  # on a level; at a junction, routes can meet or end
)
PLACE = record(
    *("resource", "point", "direction", "heading", "duration"),
    "behind",  # the main line's previous place
    "entry_action",  # puts a train on the railway here
    *("first_action", "last_action"),  # all that lead on from here lie between these
    *("row", "column"),
    "rows",  # how many its tracks take in the drawing
    "reverse",  # a bit for each heading that would mean reversing
)
LEG = record(
    *("place", "resource", "duration", "earliest", "due", "next", "previous", "track"),
    "berth",  # the first multi-track resource from this leg on
    "onward",  # the multi-track resource after that
    "slow_order",  # the first of its own, or NONE
)
SERVICE = record(
    *("priority", "start", "first_leg", "last_leg", "origin", "destination", "is_closure", "pace"),
    *("start_leg", "frequency", "first_departure"),
    "latest",  # on a level, the last step at which it arrives on time
    "lead",  # the first train of its circuit
)


@passed_by_reference
class Tables(NamedTuple):
    """These tables describe one railway. All its episodes share them."""

    rules: Array  # [1] RULES
    resources: Array  # RESOURCE
    places: Array  # PLACE
    successors: Array  # [place, action] -> place or NONE; action 0 waits
    legs: Array  # LEG, train after train
    services: Array  # SERVICE, one for each train
    distance: Array  # [destination, place] -> ticks from leaving the place to leaving the railway, or NEVER
    goals: Array  # [destination] -> the place that it stands for
    own: Any = ()  # a named tuple of the tables that only this rulebook has


def table_of(dtype: np.dtype[Any], **columns: Any) -> Array:
    """Return a structured array with these columns. The other fields are zero."""
    table = np.zeros(max(np.size(column) for column in columns.values()), dtype)
    for name, column in columns.items():
        table[name] = column
    return table
