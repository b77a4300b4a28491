"""The tables hold what stays fixed during an episode, as the kernel reads it."""

from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from marl_rail._compile.by_reference import passed_by_reference

Array = npt.NDArray[Any]
Record = Any  # one row of a structured array

NEVER = 1 << 38  # later than any tick and longer than any route
MAX_TRAINS = 1 << 20
CERTAIN = 1 << 30  # probabilities are whole numbers out of this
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
    "actions",
    "departures",  # how many the delay is averaged over
    "long_runs",  # some itinerary has two single-track resources in a row
    "tracks",  # in all resources together
    "neighbourhoods",  # one for each train under that reward, and otherwise none
    "witness_size",  # the most moves in the safety mask's witness
    *("own_words", "own_record", "own_scratch"),  # the rulebook's room in the state, in the journal and for its work
)
RESOURCE = record("tracks", "first_track", "is_station")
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
)
SERVICE = record("priority", "start", "first_leg", "last_leg", "origin", "destination", "is_closure", "pace")

# The rows of a state that a rulebook may extend.
CLOCK = record(
    *("now", "outcome"),
    "turn",  # the train that must decide, or NONE
    "allowed",  # a bit for each action that moves it
    "safety",
    "option",  # a setting of the rulebook's that an observation has chosen. Like `safety`, it outlasts a restart
    "only_greedy",  # no other rule will decide, so a slow mask may stop at the first safe move that `greedy` would take
    "at_once",  # the trains of a tick all choose before any of them moves
    *("round", "asked"),  # the number of such a round of choices, and how much of `due` it has asked
    *("first", "first_allowed"),  # the train that had the turn when the round began
    "seed",  # fixes the episode's disturbances, whatever the trains decide
    "stream",  # the random stream of starts and policies
    *("moves", "arrived"),
    *("due", "queued", "rostered", "witnessed"),  # how much of `due`, `queue`, `roster` and `witness` is in use
    "busy_until",  # when the last train on the railway becomes ready
    "recheck",  # when the first headway ends that a due train waits for
    "ends_at",  # the tick at which time runs out
    "asks_all",  # the policy is asked even about moves that the rules would make by themselves
    "logged",  # passages so far, with those for which the log had no room
    "by_precedence",  # the train that has the turn is offered the actions of precedence
    *("rivals", "may_wait"),  # then: how many of `State.rivals` it may give way to, and whether it may wait for a way
)
TRAIN = record(
    *("status", "place", "leg", "track", "destination"),
    "ready",  # when it may leave its place; once arrived, when it left the railway
    "shift",  # added to its timetable
    "due",  # routed trains: when it would arrive alone
    "delay",  # of its departures so far, in ticks
    *("moves", "broken_until"),
    *("chosen", "chosen_in"),  # its action, and 1 more than the round in which it chose that
    "next_sleeper",
    *("berth", "next_booked"),  # the multi-track resource that it holds or is bound for
    "ticket",  # orders the trains in runs of single track
    *("checked_at", "checked", "safe"),  # actions already tested for a witness since the last move
    # Under precedence it waits up to this tick: for that rival, or else for another move than those it has declined.
    *("waits_until", "gives_way_to", "declined"),
)
USAGE = record("held", "first_sleeper", "booked", "first_booked")


class _Arrays(NamedTuple):
    rules: Array  # [1] RULES
    resources: Array  # RESOURCE
    places: Array  # PLACE
    successors: Array  # [place, action] -> place or NONE; action 0 waits
    legs: Array  # LEG, train after train
    services: Array  # SERVICE, one for each train
    distance: Array  # [destination, place] -> ticks from leaving the place to leaving the railway, or NEVER
    goals: Array  # [destination] -> the place that it stands for
    own: Any = ()  # a named tuple of the tables that only this rulebook has


@passed_by_reference
class Tables(_Arrays):
    """The tables that describe one railway. All its episodes share them.

    A kind adds its own columns to a table with `with_columns`, and its own fields to the state by replacing these rows.
    Kernels are compiled for each rulebook, so they find such a column as fast as any other.
    """

    clock_row = CLOCK
    train_row = TRAIN
    usage_row = USAGE


def extended(row: np.dtype[Any], *fields: str) -> np.dtype[Any]:
    """Return the dtype of a row with further fields, which are 64-bit integers."""
    return np.dtype([*row.descr, *record(*fields).descr], align=True)


def with_columns(table: Array, **columns: Any) -> Array:
    """Return a copy of the table with further columns of whole numbers."""
    wider = np.zeros(len(table), extended(table.dtype, *columns))
    for name in wider.dtype.names or ():
        wider[name] = columns[name] if name in columns else table[name]
    return wider


def table_of(dtype: np.dtype[Any], **columns: Any) -> Array:
    """Return a structured array with these columns. The other fields are zero."""
    table = np.zeros(max(np.size(column) for column in columns.values()), dtype)
    for name, column in columns.items():
        table[name] = column
    return table
