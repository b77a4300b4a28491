"""Heaps of wake-ups say when each train must be looked at. Trains behind a full resource sleep until it opens.

Trains that have yet to start have a heap of their own, the roster. They are often most, and would slow every move.
"""

from marl_rail._compile.heap import pop, push
from marl_rail._compile.jit import inline
from marl_rail.railway.model import NONE
from marl_rail.sim.state import State
from marl_rail.sim.tables import MAX_TRAINS, NEVER

TRAIN_BITS = MAX_TRAINS.bit_length() - 1  # a key is a time, followed by a train in these bits
NOBODY = NEVER << TRAIN_BITS


@inline
def wake_at(state: State, train: int, time: int) -> None:
    """Queue a wake-up, so that the train is due at that tick."""
    push(state.queue, state.clock[0].queued, time << TRAIN_BITS | train)
    state.clock[0].queued += 1


@inline
def end_waits(state: State) -> None:
    """Wake each train as soon as it is ready, whatever it has chosen."""
    clock = state.clock[0]
    count = clock.queued
    clock.queued = 0
    for slot in range(count):
        train = state.queue[slot] & MAX_TRAINS - 1
        wake_at(state, train, max(clock.now, state.trains[train].ready))


@inline
def put_on_roster(state: State, train: int, time: int) -> None:
    """Queue the train's first wake-up."""
    push(state.roster, state.clock[0].rostered, time << TRAIN_BITS | train)
    state.clock[0].rostered += 1


@inline
def _first_key(state: State) -> int:
    clock = state.clock[0]
    first_queued = state.queue[0] if clock.queued else NOBODY
    first_rostered = state.roster[0] if clock.rostered else NOBODY
    return int(min(first_queued, first_rostered))


@inline
def next_wake_up(state: State) -> int:
    """Return the tick of the earliest wake-up, or NEVER."""
    return _first_key(state) >> TRAIN_BITS


@inline
def pop_wake_up(state: State) -> int:
    """Remove the earliest wake-up, and return its train."""
    key = _first_key(state)
    clock = state.clock[0]
    if clock.queued and key == state.queue[0]:
        clock.queued -= 1
        pop(state.queue, clock.queued)
    else:
        clock.rostered -= 1
        pop(state.roster, clock.rostered)
    return key & MAX_TRAINS - 1


@inline
def drop_due(state: State, slot: int) -> None:
    """Take the train in `slot` off the list of due trains. The last one takes its slot."""
    state.clock[0].due -= 1
    state.due[slot] = state.due[state.clock[0].due]


@inline
def sleep_on(state: State, train: int, resource: int) -> None:
    """Let the train sleep until another leaves the resource."""
    state.trains[train].next_sleeper = state.usage[resource].first_sleeper
    state.usage[resource].first_sleeper = train


@inline
def wake_sleepers(state: State, resource: int, time: int) -> None:
    """Wake all trains that sleep behind the resource at `time`."""
    train = state.usage[resource].first_sleeper
    state.usage[resource].first_sleeper = NONE
    while train != NONE:
        wake_at(state, train, time)
        train = state.trains[train].next_sleeper
