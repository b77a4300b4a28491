"""The reservation table: for each resource, its takings and releases in order of time, with the load after each.

An event is one word. A cancelled one stays in the list as a gap for the next, which is usually near it in time.
"""

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.railway.model import NONE
from marl_rail.sim.tables import Array, Record, record, table_of

LOAD_BITS = 12
STEP_BITS = 24
TAKING = 1 << LOAD_BITS + STEP_BITS  # at one tick, releases come first
TIME_SHIFT = LOAD_BITS + STEP_BITS + 1
FULL = (1 << LOAD_BITS) - 1
GAP = (1 << STEP_BITS) - 1
MAX_STEPS = GAP - 1
FAR = (1 << 63 - TIME_SHIFT) - 2  # a train that never leaves is released then

# A resource's part of the events. Those at `first` and `end` are fences, and `end` may grow to `limit`.
LANE = record("first", "end", "limit", "gaps", "tracks", "cursor")
NEAR = 4  # events; the next look is mostly so near the `cursor` of the last


def no_reservations(tracks: Array, room: Array) -> tuple[Array, Array]:
    """Return LANE rows and their events, with `room` for so many reservations of each resource."""
    limit = np.cumsum(2 * room + 2) - 1
    first = limit - 2 * room - 1
    events = np.zeros(limit[-1] + 1, np.int64)
    events[first] = MAX_STEPS << LOAD_BITS
    events[first + 1] = FAR + 1 << TIME_SHIFT | MAX_STEPS << LOAD_BITS | FULL
    lanes = table_of(LANE, first=first, end=first + 1, cursor=first, limit=limit, tracks=np.minimum(tracks, FULL - 1))
    return lanes, events


@inline
def time_of(event: int) -> int:
    return event >> TIME_SHIFT


@inline
def step_of(event: int) -> int:
    """Return the step of the plan that the event belongs to, or GAP if it was cancelled."""
    return event >> LOAD_BITS & GAP


@inline
def is_full(lane: Record, event: int) -> bool:
    """Tell whether the event leaves no track of the resource free."""
    return bool(event & FULL >= lane.tracks)


@inline
def _seek(events: Array, lane: Record, key: int) -> int:
    """Return the index of the lane's first event that is not below `key`, by bisection."""
    low = max(lane.first, lane.cursor - NEAR)
    high = min(lane.end, lane.cursor + NEAR)
    if not events[low] < key <= events[high]:
        low = lane.first
        high = lane.end
    count = high - low
    while count > 1:
        half = count >> 1
        low += half if events[low + half] < key else 0
        count -= half
    lane.cursor = low + 1
    return int(low + 1)


@inline
def first_from(events: Array, lane: Record, time: int) -> int:
    """Return the index of the first event at `time` or later."""
    return _seek(events, lane, time << TIME_SHIFT)


@inline
def _insert(events: Array, lane: Record, at: int, event: int) -> int:
    """Put the event before `events[at]`, and return its index."""
    up = at
    down = at - 1
    if lane.gaps:
        lane.gaps -= 1
        while step_of(events[up]) != GAP and step_of(events[down]) != GAP:
            up = min(up + 1, lane.end)
            down = max(down - 1, lane.first)
        if step_of(events[down]) == GAP:
            for index in range(down, at - 1):
                events[index] = events[index + 1]
            events[at - 1] = event
            return at - 1
    else:
        lane.end += 1
        up = lane.end
    for index in range(up, at, -1):
        events[index] = events[index - 1]
    events[at] = event
    return at


@inline
def cancel(events: Array, lane: Record, step: int, begin: int) -> None:
    """Give back the track that the step has reserved from `begin`."""
    at = _seek(events, lane, begin << TIME_SHIFT | TAKING)
    while step_of(events[at]) != step:
        at += 1
    events[at] |= GAP << LOAD_BITS
    while step_of(events[at]) != step:
        events[at] -= 1
        at += 1
    events[at] |= GAP << LOAD_BITS
    lane.gaps += 2


@inline
def reserve(events: Array, lane: Record, step: int, begin: int, end: int) -> bool:
    """Take a track from `begin` until just before `end`, if one is free throughout."""
    if lane.gaps + lane.limit - lane.end < 2:
        return False
    taking = begin << TIME_SHIFT | TAKING
    release = end << TIME_SHIFT
    fits = True
    at = _seek(events, lane, taking)
    at = _insert(events, lane, at, taking | step << LOAD_BITS | events[at - 1] & FULL)
    while events[at] < release:
        fits &= not is_full(lane, events[at])
        events[at] += 1
        at += 1
    _insert(events, lane, at, release | step << LOAD_BITS | (events[at - 1] & FULL) - 1)
    if not fits:
        cancel(events, lane, step, begin)
    return fits


@inline
def blocked_until(events: Array, lane: Record, begin: int, end: int, min_length: int) -> int:
    """Return NONE if a track is free from `begin` to `end`, or else when one is next free until `end`.

    It must then be free for at least `min_length` ticks.
    """
    at = first_from(events, lane, begin + 1)
    until = NONE
    full = is_full(lane, events[at - 1])
    while full or time_of(events[at]) < end:
        was_full = full
        full = is_full(lane, events[at])
        if was_full and not full:
            until = time_of(events[at])
            end = min(FAR, max(end, until + min_length))
        at += 1
    return until


@inline
def free_interval(events: Array, lane: Record, at: int) -> tuple[int, int]:
    """Find the first free interval from index `at` on.

    Return the event that opens it, or the one before `at`, and the event that ends it.
    """
    while is_full(lane, events[at - 1]):
        at += 1
    closes = at
    while not is_full(lane, events[closes]):
        closes += 1
    return at - 1, closes


@inline
def user_between(events: Array, lane: Record, begin: int, end: int) -> int:
    """Return the step of a train that is there at some time from `begin` to `end`, or NONE."""
    at = first_from(events, lane, begin + 1)
    while step_of(events[at]) == GAP:
        at += 1
    if at < lane.end and (events[at - 1] & FULL or time_of(events[at]) < end):
        return step_of(events[at])
    return NONE
