"""Dispatching rules: each looks at the present state and decides at once."""

import threading
from dataclasses import dataclass

from marl_rail.planners.policy import Policy
from marl_rail.railway.model import Railway
from marl_rail.sim.chance import draw
from marl_rail.sim.jit import inline, kernel
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import RUNNING, WAIT, State, open_state
from marl_rail.sim.step import act
from marl_rail.sim.tables import NEVER, Array, Rail
from marl_rail.sim.track import target_of, time_via

RANDOM, GREEDY = range(2)


@inline
def random_action(rail: Rail, state: State) -> int:
    """Any allowed action, waiting included, with equal chance."""
    chosen, count = WAIT, 1
    for action in range(1, rail.rules[0].actions):
        if state.clock[0].allowed >> action & 1:
            count += 1
            if draw(state.clock[0], count) == 0:
                chosen = action
    return chosen


@inline
def greedy_action(rail: Rail, state: State) -> int:
    """Never wait, and take the shortest of the open routes."""
    if rail.rules[0].timetabled:
        return 1
    train, chosen, shortest = state.clock[0].turn, WAIT, NEVER
    for action in range(1, rail.rules[0].actions):
        if state.clock[0].allowed >> action & 1:
            time = time_via(rail, state.trains[train].destination, target_of(rail, state, train, action))
            if time < shortest:
                chosen, shortest = action, time
    return chosen


@kernel
def follow_rule(rail: Rail, memory: Array, scratch: Array, rule: int) -> None:
    """Play the episode to its end."""
    state = open_state(rail, memory, scratch)
    while state.clock[0].outcome == RUNNING:
        act(rail, state, random_action(rail, state) if rule == RANDOM else greedy_action(rail, state))


@dataclass(frozen=True)
class Rule(Policy):
    rule: int
    masked: bool = False

    def needs_mask(self, railway: Railway) -> bool:
        return self.masked

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        follow_rule(simulation.rail, simulation.memory, simulation.scratch, self.rule)


RULES = {"random": Rule(RANDOM), "greedy": Rule(GREEDY), "safe": Rule(GREEDY, masked=True)}
