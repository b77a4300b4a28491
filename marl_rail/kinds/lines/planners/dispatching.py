"""Trains keep a planned order for a while, and then follow the `safe` policy.

Keeping an order at each resource cannot deadlock, however late the trains are. Each order ends in a state that the
safety mask accepts, so the two together always bring every train home.
"""

from typing import NamedTuple, Self

import numpy as np

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.kinds.lines.planners.problem import legs_between
from marl_rail.kinds.lines.slow_orders import running_time
from marl_rail.planners.search.following import earlier_entries
from marl_rail.railway.model import NONE
from marl_rail.sim.decisions import act
from marl_rail.sim.events.step import wait_until
from marl_rail.sim.events.track import next_leg, resource_of
from marl_rail.sim.events.wake_ups import end_waits
from marl_rail.sim.forecast import may_leave
from marl_rail.sim.itineraries.bookings import has_way_out, in_run, needed_earlier
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import GO, ON_RAILWAY, RUNNING, State, open_state
from marl_rail.sim.tables import NEVER, Array, record

PROGRESS = record(
    "expires",  # from this tick on, the `safe` policy takes over in the first state that the mask accepts
    "moves",  # that are still to be made
)


class EntryOrder(NamedTuple):
    """An order says in which turn trains enter each resource. Following it uses it up."""

    turns: Array  # [leg] how many entries into its resource come first, or NEVER if the order does not reach it
    made: Array  # [resource] the entries so far
    progress: Array  # [1] PROGRESS
    tickets: Array  # [train] its place in the mask's order for runs of single track, once all moves are made

    @classmethod
    def of(cls, simulation: Simulation, legs: Array, times: Array, expires: int) -> Self:
        """Return the order in which these legs, all still to come, are entered at these times."""
        rulebook = simulation.rulebook
        turns = np.full(len(rulebook.legs), NEVER)
        turns[legs] = earlier_entries(rulebook.legs["resource"][legs], times, np.ones(len(legs), bool))
        made = np.zeros(len(rulebook.resources), np.int64)
        return cls(turns, made, np.array([(expires, len(legs))], PROGRESS), np.zeros(len(rulebook.services), np.int64))

    @classmethod
    def between(cls, simulation: Simulation, ahead: Simulation, expires: int) -> Self:
        """Return the order of the moves that lead from an episode to `ahead`, a copy that has been played on."""
        legs = legs_between(next_legs(simulation), next_legs(ahead) - 1)
        order = cls.of(simulation, legs, ahead.state.journal["entered"][legs], expires)
        order.tickets[:] = ahead.state.trains["ticket"] - ahead.state.clock["moves"]  # below all that are yet to come
        return order

    def copy(self) -> Self:
        return self._replace(made=self.made.copy(), progress=self.progress.copy())


def next_legs(simulation: Simulation) -> Array:
    """Return the first leg that each train has not entered. That is one past its last, if it has entered all."""
    legs: Array = np.maximum(simulation.rulebook.services["first_leg"], simulation.state.trains["leg"] + 1)
    return legs


@inner
def _is_safe(rulebook: Rulebook, state: State) -> bool:
    """Tell whether the state meets the conditions that the safety mask keeps. Beside a closure it may be cautious."""
    for train in range(len(state.trains)):
        train_state = state.trains[train]
        if train_state.status != ON_RAILWAY or rulebook.services[train].is_closure:
            continue
        may_obstruct = rulebook.rules[0].long_runs and in_run(rulebook, state, train)
        if may_obstruct and needed_earlier(rulebook, state, resource_of(rulebook, state, train), train_state.ticket):
            return False
        berth = train_state.berth
        if berth != NONE:
            spare = rulebook.resources[berth].tracks - state.usage[berth].booked
            if spare < 0 or (spare == 0 and not has_way_out(rulebook, state, berth, berth, NONE)):
                return False
    return True


@kernel
def _ask_if_safe(rulebook: Rulebook, memory: Array, scratch: Array) -> bool:
    return _is_safe(rulebook, open_state(rulebook, memory, scratch))


def is_safe(simulation: Simulation) -> bool:
    """Tell whether the `safe` policy is sure to bring every train home from here."""
    return _ask_if_safe(simulation.rulebook, simulation.memory, simulation.scratch)


@inline
def _switch_mask(rulebook: Rulebook, state: State, safety: int) -> None:
    """Switch the mask on or off, and ask again the trains that have been told to wait."""
    state.clock[0].safety = safety
    end_waits(state)
    rulebook.advance(state)


@inline
def _go(rulebook: Rulebook, state: State, leg: int) -> bool:
    """Let the train whose turn it is enter the leg, and tell whether it loses time there."""
    train_state = state.trains[state.clock[0].turn]
    now = state.clock[0].now
    row = rulebook.legs[leg]
    stay = running_time(rulebook.own.slow_orders, row.slow_order, now, row.duration)
    expected = may_leave(now, stay, row.earliest + train_state.shift)
    act(rulebook, state, GO)
    return bool(train_state.ready > expected)


@inline
def _may_hand_over(rulebook: Rulebook, state: State, order: EntryOrder) -> bool:
    """Tell whether the `safe` policy can take over from the order."""
    if not order.progress[0].moves:
        # Delays may have let trains into runs of single track in another order than the one that the mask accepted.
        for train in range(len(state.trains)):
            state.trains[train].ticket = order.tickets[train]
    return _is_safe(rulebook, state)


@kernel
def _dispatch(rulebook: Rulebook, memory: Array, scratch: Array, order: EntryOrder, until: int) -> None:
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    progress = order.progress[0]
    checked_at = -NEVER
    while clock.outcome == RUNNING and clock.now < until:
        if not clock.safety and clock.now >= progress.expires and clock.now > checked_at:
            checked_at = clock.now
            if _may_hand_over(rulebook, state, order):
                _switch_mask(rulebook, state, 1)
            continue
        leg = next_leg(rulebook, state, clock.turn)
        resource = rulebook.legs[leg].resource
        if clock.safety or order.made[resource] >= order.turns[leg]:
            order.made[resource] += 1
            progress.moves -= 1
            if _go(rulebook, state, leg):
                return
        else:
            wait_until(rulebook, state, clock.now + 1)


def dispatch(simulation: Simulation, order: EntryOrder, until: int) -> None:
    """Play on until the first decision from the tick `until` on, or the first after a train has lost time.

    The state's mask is on once the `safe` policy has taken over.
    """
    _dispatch(simulation.rulebook, simulation.memory, simulation.scratch, order, until)


@kernel
def _unmask(rulebook: Rulebook, memory: Array, scratch: Array) -> None:
    _switch_mask(rulebook, open_state(rulebook, memory, scratch), 0)


def take_over(simulation: Simulation) -> None:
    """Prepare the episode for a new order, whether an older one or the `safe` policy has been in charge."""
    _unmask(simulation.rulebook, simulation.memory, simulation.scratch)


@kernel
def _reach_safety(rulebook: Rulebook, memory: Array, scratch: Array, until: int) -> bool:
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    _switch_mask(rulebook, state, 1)
    while clock.outcome == RUNNING and clock.now < until and not _is_safe(rulebook, state):
        tick = clock.now
        while clock.outcome == RUNNING and clock.now == tick:
            act(rulebook, state, GO)
    return not rulebook.has_failed(state) and _is_safe(rulebook, state)


def reach_safety(simulation: Simulation, until: int) -> bool:
    """Follow the `safe` policy to the first state that the mask accepts. Tell whether that comes by about `until`."""
    return _reach_safety(simulation.rulebook, simulation.memory, simulation.scratch, until)
