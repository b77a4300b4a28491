"""A train's delay is drawn when the episode begins, but it is known only as far as it has shown.

Observations are therefore made from a copy of the state, in which each late train is about to set off.
"""

from marl_rail._compile.jit import inline, kernel
from marl_rail.kinds.displib.sim.operations import first_way_opens, start_on_time, ways_from
from marl_rail.kinds.displib.sim.records import open_own
from marl_rail.sim.events.wake_ups import TRAIN_BITS, wake_at
from marl_rail.sim.state import NOT_STARTED, ON_RAILWAY, State, open_state
from marl_rail.sim.tables import MAX_TRAINS, Array, Tables


@inline
def _is_setting_off(state: State, train: int) -> bool:
    """Tell whether the train is in its first operation, which is the one that a delay prolongs."""
    return bool(state.trains[train].status == ON_RAILWAY and state.trains[train].moves == 1)


@inline
def shown_delay(rulebook: Tables, state: State, train: int) -> int:
    """Return the least delay that explains what the train has done so far."""
    train_state = state.trains[train]
    now = state.clock[0].now
    if train_state.status == NOT_STARTED:
        return 0
    if not _is_setting_off(state, train):
        return int(train_state.shift)
    overdue = 0
    if now >= open_own(state).stay_ends[train]:
        for action in ways_from(rulebook, train_state.place):
            overdue = max(overdue, now + 1 - start_on_time(rulebook, rulebook.successors[train_state.place, action]))
    return int(min(train_state.shift, overdue))


@inline
def shown_ready(rulebook: Tables, state: State, train: int) -> int:
    """Return when the train may start its next operation, if it has no more delay than it has shown."""
    train_state = state.trains[train]
    if not (train_state.shift and _is_setting_off(state, train) and train_state.ready > state.clock[0].now):
        return int(train_state.ready)
    opens = first_way_opens(rulebook, train_state.place, shown_delay(rulebook, state, train))
    return int(max(opens, open_own(state).stay_ends[train]))


@inline
def _wake_as_known(rulebook: Tables, state: State) -> None:
    """Queue all wake-ups again. A train that has yet to set off is ready as its shift now says."""
    clock = state.clock[0]
    count = clock.queued
    clock.queued = 0
    clock.busy_until = clock.now
    for slot in range(count):
        train = state.queue[slot] & MAX_TRAINS - 1
        time = state.queue[slot] >> TRAIN_BITS
        train_state = state.trains[train]
        if _is_setting_off(state, train) and train_state.ready > clock.now:
            opens = first_way_opens(rulebook, train_state.place, train_state.shift)
            time = max(opens, open_own(state).stay_ends[train])
            train_state.ready = time
        clock.busy_until = max(clock.busy_until, train_state.ready)
        wake_at(state, train, time)


@kernel
def forget_delays_to_come(rulebook: Tables, memory: Array, scratch: Array) -> None:
    """Cut each delay down to what has shown of it, in each of the states that are the rows of `memory`."""
    for episode in range(len(memory)):
        state = open_state(rulebook, memory[episode], scratch)
        for train in range(len(state.trains)):
            state.trains[train].shift = shown_delay(rulebook, state, train)
        _wake_as_known(rulebook, state)
