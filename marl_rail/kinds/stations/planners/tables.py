"""What the search needs to know of trains that choose their routes."""

from typing import NamedTuple

import numpy as np

from marl_rail.planners.search.plan import JOURNEY
from marl_rail.sim.tables import Array, extended, record

ROUTED_JOURNEY = extended(
    JOURNEY,
    *("origin", "destination", "due"),
    *("cell", "top"),  # it needs `cell` / `top` ticks for each tick of a place's duration
    "progress",  # in that unit, how far it has got into its origin
    "leaves_at_once",  # it stays in its last place for one tick only
    "stop_end",  # its stops are the rows of `RouteTables.stops` before this one
    "forfeit",  # the cost of staying where it is
)
TERMS = np.dtype(
    [
        (name, np.float64)
        for name in ("growth", "haste", "margin", "caution", "horizon", "miss", "stop_late", "max_late", "dwell")
    ],
    align=True,
)
# A train could be in `stay` from `entered`, in the free interval that the event `closes` ends.
LABEL = np.dtype(
    [
        *((name, np.int32) for name in ("stay", "entered", "closes", "before", "beaten", "bucket", "next")),
        ("course", np.int32),
        ("progress", np.int64),
        ("late", np.int32),  # at its stops so far
        ("ready", np.int32),  # when it can leave
    ]
)
CALL = record("latest_arrival", "held_until", "moves_after")


class RouteTables(NamedTuple):
    """The tables in `Problem.own`. With any stops, a destination is a course: the stops to come, then the target."""

    onward: Array  # [place, way] -> place or NONE
    distance: Array  # [destination, place]
    terms: Array  # [1] TERMS of a train's cost
    stops: Array = np.zeros(0, CALL)
    stops_left: Array = np.zeros(0, np.int64)  # [course]
    course_at: Array = np.zeros((0, 0), np.int32)  # [course, place]


class Frontier(NamedTuple):
    """The working space in `Chain.own`, for the A* search of one route."""

    labels: Array  # LABEL
    heap: Array
    buckets: Array
