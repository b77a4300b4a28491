"""The tables that only a signalled railway has."""

from typing import NamedTuple

from marl_rail.sim.tables import Array, record

# The roles of an operation.
OUTSIDE = 0  # a train's first and last
SET_ROUTE = 1  # it takes no time
RUN = 2  # up to the moment at which the train must ask for its next route
RUN_TO_STAND = 3  # up to a planned stand and through its least halt, or until the head has left the railway
ARRIVED_AT = 4  # the least halt of a train that has ended at a platform
HALT = 5  # begins when the train could leave, and lasts for any random extra time

# An operation's duration and releases are the least of any timing. A timing says how much they are longer.
TIMING = record(
    "extra_seconds",
    "braking",
    *("first_release", "releases"),  # in `extra_releases`, for each section; one more follows for the connections
    "first_onward",
    *("joules", "energy_cost"),
)
ONWARD = record("at_once", "if_held")  # the timing of each way on


class SignalTables(NamedTuple):
    """The tables of a DISPLIB problem, and then the timings."""

    operations: Array
    uses: Array
    charges: Array
    groups: Array
    group_of: Array
    members: Array
    group_resources: Array
    timings: Array  # TIMING
    onward: Array  # ONWARD
    extra_releases: Array
