"""The rollouts that give a gate its fitness run inside the kernel.

On the grid, trains follow `safe`, which is far quicker than a network.
"""

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.kinds.flatland.observations.gate import FEATURES, write_gate
from marl_rail.kinds.flatland.sim.board import open_board
from marl_rail.kinds.flatland.sim.route_costs import RouteCosts
from marl_rail.planners.rules import greedy_action
from marl_rail.sim.decisions import act
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import NOT_STARTED, ON_RAILWAY, RUNNING, WAIT, State, open_state
from marl_rail.sim.tables import Array

# A jam is slow to simulate and seldom clears, so a rollout gives up on one that lasts.
JAM_TRAINS = 30
JAM_SHARE = 0.7  # of the trains on the grid, which have stood for JAM_STAND ticks
JAM_STAND = 15
JAM_TICKS = 120


def try_gate(simulation: Simulation, gate: Array, costs: RouteCosts) -> None:
    """Play a masked episode to its end. A train enters only where the gate's weighted features sum to more than 0."""
    simulation.set_rulebook_option(costs.packed())
    features = np.zeros(FEATURES, np.float32)
    _play(simulation.rulebook, simulation.memory, simulation.scratch, gate.astype(np.float32), features)


@inline
def _is_jammed(state: State) -> bool:
    on_grid = 0
    standing = 0
    for train in range(len(state.trains)):
        if state.trains[train].status == ON_RAILWAY:
            on_grid += 1
            standing += state.trains[train].ready + JAM_STAND < state.clock[0].now
    return on_grid > JAM_TRAINS and standing > JAM_SHARE * on_grid


@inline
def _gated_action(rulebook: Rulebook, state: State, gate: Array, features: Array) -> int:
    train = state.clock[0].turn
    if state.trains[train].status == NOT_STARTED:
        write_gate(rulebook, state, train, features)
        margin = 0.0
        for feature in range(FEATURES):
            margin += gate[feature] * features[feature]
        if margin <= 0:
            open_board(rulebook, state).header[0].tried_runs = 0  # the move that the mask has tried is not made
            return WAIT
    return greedy_action(rulebook, state)


@kernel
def _play(rulebook: Rulebook, memory: Array, scratch: Array, gate: Array, features: Array) -> None:
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    clock.only_greedy = 1
    last_flowing = clock.now
    while clock.outcome == RUNNING and clock.now < last_flowing + JAM_TICKS:
        tick = clock.now
        act(rulebook, state, _gated_action(rulebook, state, gate, features))
        if clock.now != tick and not _is_jammed(state):
            last_flowing = clock.now
    clock.safety = 0
    while clock.outcome == RUNNING:
        act(rulebook, state, WAIT)
