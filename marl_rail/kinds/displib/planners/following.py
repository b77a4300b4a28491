"""An episode becomes the problem that remains of it, and a plan goes back to the simulator."""

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.kinds.displib.planners.orders import (
    INSTANT_BITS,
    OrderPlan,
    in_order_of_time,
)
from marl_rail.kinds.displib.sim.holding import operation_of, released_at
from marl_rail.kinds.displib.sim.operations import fill_min_charges, uses_of
from marl_rail.kinds.displib.sim.step import advance, open_moves
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.railway.model import NONE
from marl_rail.sim.events.wake_ups import end_waits, next_wake_up
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import RUNNING, WAIT, State, open_state
from marl_rail.sim.tables import NEVER, Array


@kernel
def _begin_now(rulebook: OperationRules, memory: Array, scratch: Array, operations: Array, services: Array) -> None:
    """Change the tables so that no operation starts before now, and each started train begins where it is."""
    state = open_state(rulebook, memory, scratch)
    now = state.clock[0].now
    for number in range(len(operations)):
        operation = operations[number]
        operation.earliest = max(now, released_at(rulebook, state, operation.train, number))
        operation.pinned = number == operation_of(state, operation.train)
        if operation.pinned:
            services[operation.train].origin = number
            operation.end_charge = operation.first_charge
            operation.earliest = now
            operation.latest = now
            operation.duration = max(0, state.trains[operation.train].ready - now)
            rulebook.pin(state, operation.train, operation, services[operation.train])


def rules_of(simulation: Simulation) -> OperationRules:
    """Return the rulebook of an episode whose trains run through operations."""
    assert isinstance(simulation.rulebook, OperationRules)
    return simulation.rulebook


def what_remains(simulation: Simulation) -> OperationRules:
    """Return the problem from now on, with this episode's delays. A train that has started is pinned where it is."""
    rulebook = rules_of(simulation)
    row = rulebook.own.operations.dtype
    operations = rulebook.own.operations.view(np.int64).copy().view(row)  # not field by field, which is slow
    services = rulebook.services.copy()
    _begin_now(rulebook, simulation.memory, simulation.scratch, operations, services)
    fill_min_charges(operations, rulebook.successors, rulebook.own.charges)
    return rulebook._replace(services=services, own=rulebook.own._replace(operations=operations))


@kernel
def _follow(rulebook: OperationRules, memory: Array, scratch: Array, operations: Array, times: Array) -> None:
    """Start each operation at its time, and stop at any that the rules do not allow.

    The simulator makes some moves by itself, and maybe sooner.
    """
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    clock.asks_all = 1
    end_waits(state)
    for event in range(len(operations)):
        train = rulebook.own.operations[operations[event]].train
        chosen = WAIT
        if operation_of(state, train) < operations[event]:
            advance(rulebook, state, times[event], False)
        if operation_of(state, train) < operations[event]:
            due = clock.outcome == RUNNING and state.trains[train].ready <= clock.now
            moves = open_moves(rulebook, state, train)[0] if due else 0
            for action in rulebook.actions_of(state, train):
                if moves >> action & 1 and rulebook.target_of(state, train, action) == operations[event]:
                    chosen = action
            if chosen == WAIT:
                return
            clock.turn = train
            clock.allowed = moves
            rulebook.take_turn(state, chosen)


def carry_out(simulation: Simulation, plan: OrderPlan) -> None:
    """Replay the plan through the simulator, which must accept it."""
    planned = in_order_of_time(plan)
    if simulation.safety:
        simulation.set_safety(False)
    times = plan.steps["entered"][planned] >> INSTANT_BITS
    _follow(rules_of(simulation), simulation.memory, simulation.scratch, planned, times)
    if simulation.outcome != "solved":
        raise RuntimeError("the simulator refuses a plan; this is a bug in marl_rail")


@inline
def _first_ready(state: State, trains: Array) -> int:
    """Return when the first of these trains is ready to set off. Only one that is in its first operation can be."""
    time = NEVER
    for train in trains:
        if state.trains[train].moves:
            time = min(time, state.trains[train].ready if state.trains[train].moves == 1 else 0)
    return time


@inline
def _has_its_turn(rulebook: OperationRules, state: State, plan: OrderPlan, operation: int) -> bool:
    """Tell whether all trains that come before the operation at its resources have got there."""
    for use in uses_of(rulebook, operation):
        link = plan.links[use].before
        if link < len(rulebook.own.uses):
            earlier = rulebook.own.uses[link]
            if operation_of(state, earlier.train) < earlier.operation:
                return False
    return True


@inline
def _start_next(rulebook: OperationRules, state: State, plan: OrderPlan) -> bool:
    """Let one due train start its next planned operation, and tell whether there was one that could."""
    clock = state.clock[0]
    for train in state.due[: clock.due]:
        here = operation_of(state, train)
        operation = rulebook.services[train].origin if here == NONE else plan.steps[here].next
        if _has_its_turn(rulebook, state, plan, operation):
            moves = open_moves(rulebook, state, train)[0]
            for action in rulebook.actions_of(state, train):
                if moves >> action & 1 and rulebook.target_of(state, train, action) == operation:
                    clock.turn = train
                    clock.allowed = moves
                    rulebook.take_turn(state, action)
                    return True
    return False


@kernel
def _keep_to_orders(
    rulebook: OperationRules, memory: Array, scratch: Array, plan: OrderPlan, awaited: Array, until: int
) -> None:
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    clock.asks_all = 1
    end_waits(state)
    advance(rulebook, state, 0, False)
    disturbances = rulebook.disturbances(state)
    while clock.outcome == RUNNING and clock.now < min(until, _first_ready(state, awaited)):
        if rulebook.disturbances(state) > disturbances:
            return
        if not _start_next(rulebook, state, plan):
            advance(rulebook, state, min(until, next_wake_up(state), clock.recheck), False)


def keep_to_orders(simulation: Simulation, plan: OrderPlan, awaited: Array, until: int) -> None:
    """Start each operation as soon as the plan's orders allow, which cannot deadlock however late the trains are.

    Stop at the first decision from the second `until` on, once one of the `awaited` trains is ready to set off, or once
    a train has lost time on its way.
    """
    _keep_to_orders(rules_of(simulation), simulation.memory, simulation.scratch, plan, awaited, until)
