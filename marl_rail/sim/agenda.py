"""Who must be looked at when: a heap of wake-ups, and the trains asleep behind each full resource."""

from marl_rail.railway.model import NONE
from marl_rail.sim.jit import inline
from marl_rail.sim.state import State
from marl_rail.sim.tables import MOST_TRAINS, NEVER


@inline
def wake_at(state: State, train: int, time: int) -> None:
    queue, key = state.queue, time * MOST_TRAINS + train
    slot = state.clock[0].queued
    state.clock[0].queued += 1
    while slot > 0 and queue[(slot - 1) >> 1] > key:
        queue[slot] = queue[(slot - 1) >> 1]
        slot = (slot - 1) >> 1
    queue[slot] = key


@inline
def next_wake_up(state: State) -> int:
    return int(state.queue[0] // MOST_TRAINS) if state.clock[0].queued else NEVER


@inline
def pop_wake_up(state: State) -> int:
    queue, clock = state.queue, state.clock[0]
    train = int(queue[0] % MOST_TRAINS)
    clock.queued -= 1
    key, slot, child = queue[clock.queued], 0, 1
    while child < clock.queued:
        if child + 1 < clock.queued and queue[child + 1] < queue[child]:
            child += 1
        if key <= queue[child]:
            break
        queue[slot] = queue[child]
        slot, child = child, 2 * child + 1
    queue[slot] = key
    return train


@inline
def drop_due(state: State, slot: int) -> None:
    state.clock[0].due -= 1
    state.due[slot] = state.due[state.clock[0].due]


@inline
def sleep_on(state: State, train: int, resource: int) -> None:
    state.trains[train].next_sleeper = state.usage[resource].first_sleeper
    state.usage[resource].first_sleeper = train


@inline
def wake_sleepers(state: State, resource: int, time: int) -> None:
    train = state.usage[resource].first_sleeper
    state.usage[resource].first_sleeper = NONE
    while train != NONE:
        wake_at(state, train, time)
        train = state.trains[train].next_sleeper
