"""A dispatching rule looks at the present state and decides at once."""

import threading
from dataclasses import dataclass

import numpy as np

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.notices import warn
from marl_rail.planners.episode_policy import EpisodePolicy
from marl_rail.railway.model import Railway
from marl_rail.sim.action_spaces import MOVES
from marl_rail.sim.decisions import act
from marl_rail.sim.rng import draw
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ON_RAILWAY, RUNNING, WAIT, State, open_state
from marl_rail.sim.tables import NEVER, Array

RANDOM, GREEDY, CAREFUL = range(3)


@inline
def random_action(rulebook: Rulebook, state: State) -> int:
    """Draw any allowed action, waiting included, with equal probability."""
    chosen = WAIT
    count = 1
    for action in range(1, rulebook.rules[0].actions):
        if state.clock[0].allowed >> action & 1:
            count += 1
            if draw(state.clock[0], count) == 0:
                chosen = action
    return chosen


@inline
def greedy_action(rulebook: Rulebook, state: State) -> int:
    """Never wait, and take the shortest of the open routes."""
    return rulebook.shortest_move(state, state.clock[0].turn, state.clock[0].allowed)


@inner
def careful_action(rulebook: Rulebook, state: State) -> int:
    """Choose greedily among the moves that the safety mask would allow, with the mask on or off."""
    train = state.clock[0].turn
    moves = state.clock[0].allowed
    while True:
        action = rulebook.shortest_move(state, train, moves)
        if action == WAIT or state.clock[0].safety:
            return action
        if rulebook.commit_to(state, train, action):
            return action
        moves &= ~(1 << action)


@kernel
def _follow_rule(rulebook: Rulebook, memory: Array, scratch: Array, rule: int, decisions: int) -> None:
    state = open_state(rulebook, memory, scratch)
    state.clock[0].only_greedy = rule == GREEDY and decisions == NEVER and not state.clock[0].at_once
    while state.clock[0].outcome == RUNNING and decisions:
        action = random_action(rulebook, state) if rule == RANDOM else greedy_action(rulebook, state)
        act(rulebook, state, action)
        decisions -= 1


@kernel
def _ask_rule(rulebook: Rulebook, memory: Array, scratch: Array, rule: int) -> int:
    state = open_state(rulebook, memory, scratch)
    if rule == CAREFUL:
        return careful_action(rulebook, state)
    return random_action(rulebook, state) if rule == RANDOM else greedy_action(rulebook, state)


@kernel
def _draw_offered(rulebook: Rulebook, memory: Array, scratch: Array, mask: Array) -> int:
    """Draw any action of the mask with equal probability."""
    clock = open_state(rulebook, memory, scratch).clock[0]
    chosen = WAIT
    count = 0
    for action in range(len(mask)):
        count += mask[action]
        if mask[action] and draw(clock, count) == 0:
            chosen = action
    return chosen


def _follow(simulation: Simulation, rule: int, decisions: int = NEVER) -> None:
    _follow_rule(simulation.rulebook, simulation.memory, simulation.scratch, rule, decisions)


def finish_safely(simulation: Simulation) -> None:
    """Play the rest of the episode greedily under the safety mask.

    A real railway may be in a state that the mask would have refused. If it finds no way out of that, a few random
    decisions without it come first. Where all tries fail, the simulation is left where plain greedy ends.
    """
    start = simulation.memory.copy()
    clock = simulation.state.clock
    under_way = int(np.count_nonzero(simulation.state.trains["status"] == ON_RAILWAY))
    if simulation.rulebook.ends_for_good:  # nothing is lost by a train that does not finish
        under_way = 0
    for attempt in range(simulation.rulebook.recovery_attempts if under_way else 1):
        simulation.memory[:] = start
        clock["stream"] += attempt << 32
        simulation.set_safety(False)
        _follow(simulation, RANDOM, attempt * under_way // 20)
        simulation.set_safety(True)
        _follow(simulation, GREEDY)
        if simulation.outcome == "solved" or not under_way:
            return
    simulation.memory[:] = start
    simulation.set_safety(False)
    _follow(simulation, GREEDY)


@dataclass(frozen=True)
class Rule(EpisodePolicy):
    """Follows the rule RANDOM or GREEDY."""

    rule: int

    def chosen_actions(self, railway: Railway, asked: str) -> str:
        return asked if self.rule == RANDOM else MOVES

    def decide(self, simulation: Simulation) -> int:
        if self.rule == RANDOM and simulation.action_space.name != MOVES:
            return _draw_offered(simulation.rulebook, simulation.memory, simulation.scratch, simulation.mask)
        return _ask_rule(simulation.rulebook, simulation.memory, simulation.scratch, self.rule)

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        if simulation.action_space.name == MOVES:
            _follow(simulation, self.rule)
        while not (simulation.done or stop.is_set()):
            simulation.act(self.decide(simulation))


class Safe(EpisodePolicy):
    """Greedy under the safety mask: first come, first served."""

    _has_warned = False

    def masked(self, railway: Railway, asked: bool) -> bool:
        return True

    def decide(self, simulation: Simulation) -> int:
        if simulation.rulebook.mask_needs_history and not (simulation.safety or self._has_warned):
            self._has_warned = True
            railway = simulation.rulebook.description
            warn(f"On {railway}, safe may lead into deadlock if it is asked without the mask. Give safety=true.")
        return _ask_rule(simulation.rulebook, simulation.memory, simulation.scratch, CAREFUL)

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        if simulation.masked_throughout:
            _follow(simulation, GREEDY)
        else:
            finish_safely(simulation)


RULES = {"random": Rule(RANDOM), "greedy": Rule(GREEDY), "safe": Safe(), "first_come": Safe()}
