"""Many episodes, stepped in one call."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from marl_rail._compile.jit import hot_kernel, inline, kernel
from marl_rail.envs.prefetch import fetch_ahead
from marl_rail.envs.sharing import part_edges, share_out
from marl_rail.errors import InputError
from marl_rail.observations import Observation
from marl_rail.railway.model import NONE
from marl_rail.sim.chance import scramble
from marl_rail.sim.deadlock import is_deadlocked
from marl_rail.sim.rail import Rail
from marl_rail.sim.rewards import score
from marl_rail.sim.simulation import Simulation, no_start
from marl_rail.sim.start import reset
from marl_rail.sim.state import ARRIVED, DEADLOCK, RUNNING, WAIT, State, open_state
from marl_rail.sim.step import act
from marl_rail.sim.tables import PAPER_REWARD, Array


class Buffers(NamedTuple):
    turns: Array  # [episode] the train that decides next, or -1
    masks: Array  # [episode, action]
    rewards: Array  # [episode] that train's reward since its last decision
    outcomes: Array  # [episode] how the last step ended the episode, as an index of OUTCOMES; 0 if it did not
    final_rewards: Array  # [episode, train] where it did: each train's reward since its last decision
    terminated: Array  # [episode, train] where it did: whether that train's return is complete, not just cut short
    waiting: Array  # [episode] on circuits: the minutes that all trains have waited so far
    ticks: Array  # [episode] the present time
    paid: Array  # [episode, train] the score at each train's last decision


class Part(NamedTuple):
    """Episodes on one layout, which one kernel call steps."""

    lead: Simulation  # lends its scratch
    memory: Array  # [episode of this part]
    start: int  # the number of its first episode
    observation: Observation | None


class Batch:
    """`step` takes one action for each episode, for the train in `turns`, and rewrites the arrays in place.

    The arrays are `observations` and those of `Buffers`. With `restart`, an episode that ends is followed at once by a
    new one, so `turns`, `masks` and `observations` then belong to the new one.
    """

    def __init__(
        self, simulations: Sequence[Simulation], observation: Observation | None, restart: bool = True
    ) -> None:
        first, size = simulations[0], len(simulations)
        self.simulations, self.observation, self._restart = simulations, observation, restart
        shape = size, max(len(each.source.trains) for each in simulations)
        self.turns, self.outcomes = np.zeros(size, np.int64), np.zeros(size, np.int64)
        self.masks = np.zeros((size, first.railway.actions), np.int8)
        self.rewards, self.final_rewards = np.zeros(size, np.float32), np.zeros(shape, np.float32)
        self.terminated, self.waiting = np.zeros(shape, bool), np.zeros(size)
        self.ticks = np.zeros(size, np.int64)
        self.observations = np.zeros((size, *(observation.space.shape if observation else (0,))), np.float32)
        paid = np.zeros(shape)
        self._buffers = Buffers(*(getattr(self, name) for name in Buffers._fields[:-1]), paid)  # type: ignore[call-arg]
        self._own_layouts = any(each.railway is not first.source for each in simulations)
        edges = range(size + 1) if self._own_layouts else part_edges(size)
        self._parts = [self._part(*span) for span in pairwise(edges)]
        self._episodes = np.arange(size)
        self._run(np.full(size, NONE))

    def __setstate__(self, saved: dict[str, Any]) -> None:
        """A copy's simulations must be views of its own memory again."""
        vars(self).update(saved)
        for part in self._parts:
            for episode, row in enumerate(part.memory, part.start):
                self.simulations[episode].move_to(row)

    def step(self, actions: Any) -> None:
        actions, choices = np.asarray(actions), self.masks.shape[1]
        whole = actions.shape == self.turns.shape and actions.dtype.kind in "iu"
        if not (whole and _all_within(actions := actions.astype(np.int64), choices)):
            raise InputError(f"step takes {len(self.turns)} whole numbers from 0 to {choices - 1}")
        self._run(actions)

    def _part(self, start: int, stop: int) -> Part:
        simulations = self.simulations[start:stop]
        memory = np.stack([simulation.memory for simulation in simulations])
        for episode, (simulation, row) in enumerate(zip(simulations, memory, strict=True), start):
            simulation.move_to(row)
            self._buffers.paid[episode, : len(simulation.railway.trains)] = simulation.scores()
        return Part(simulations[0], memory, start, self.observation and self.observation.on(simulations[0].railway))

    def _run(self, actions: Array) -> None:
        if self._own_layouts:
            self._run_on_own_layouts(actions)
        elif len(self._parts) == 1:
            self._step(self._parts[0], actions)
        else:
            share_out(partial(self._step, actions=actions), self._parts)

    def _run_on_own_layouts(self, actions: Array) -> None:
        for episode, part in enumerate(self._parts):
            if self.turns[episode] == NONE:
                self.outcomes[episode] = RUNNING
                continue
            self._step(part, actions)
            if self._restart and (outcome := self.outcomes[episode]):
                # The kernel cannot draw a layout.
                part.lead.reset(int(part.lead.state.clock["seed"][0]))
                self._parts[episode] = self._part(episode, episode + 1)
                self._step(self._parts[episode], np.full_like(actions, NONE))
                self.outcomes[episode] = outcome

    def _step(self, part: Part, actions: Array) -> None:
        lead = part.lead
        split = lead.split if self._restart and not self._own_layouts else NONE
        if not _step(lead.rail, part.memory, lead.scratch, actions, self._buffers, part.start, split):
            raise no_start(lead.railway)
        if part.observation:
            span = slice(part.start, part.start + len(part.memory))
            trains = np.maximum(self.turns[span], 0)
            part.observation.fill(part.memory, self._episodes[: len(trains)], trains, self.observations[span])


@kernel
def _all_within(actions: Array, choices: int) -> bool:
    wrong = 0
    for action in actions:
        wrong += not 0 <= action < choices
    return not wrong


@inline
def _close_episode(rail: Rail, state: State, out: Buffers, episode: int) -> None:
    jammed = state.clock[0].outcome == DEADLOCK
    shared_fate = rail.rules[0].reward == PAPER_REWARD
    for train in range(len(state.trains), out.terminated.shape[1]):  # a curriculum starts with fewer trains
        out.final_rewards[episode, train], out.terminated[episode, train] = 0, True
    for train in range(len(state.trains)):
        out.final_rewards[episode, train] = score(rail, state, train) - out.paid[episode, train]
        if jammed and (shared_fate or is_deadlocked(rail, state, train)):
            out.terminated[episode, train] = True
        elif shared_fate:
            out.terminated[episode, train] = state.clock[0].arrived == len(state.trains)
        else:
            out.terminated[episode, train] = state.trains[train].status == ARRIVED


@inline
def _announce_turn(rail: Rail, state: State, out: Buffers, episode: int) -> None:
    clock = state.clock[0]
    out.turns[episode], out.rewards[episode], out.ticks[episode] = clock.turn, 0, clock.now
    for action in range(out.masks.shape[1]):
        out.masks[episode, action] = action == WAIT or clock.allowed >> action & 1
    out.waiting[episode] = rail.total_waiting(state)
    if clock.turn != NONE:
        value = score(rail, state, clock.turn)
        out.rewards[episode] = value - out.paid[episode, clock.turn]
        out.paid[episode, clock.turn] = value


@hot_kernel
def _step(rail: Rail, memory: Array, scratch: Array, actions: Array, out: Buffers, start: int, split: int) -> bool:
    """A `split` of NONE restarts nothing, and an action of NONE only reports."""
    for episode in range(start, start + len(memory)):
        fetch_ahead(rail, memory, scratch, episode - start)
        state = open_state(rail, memory[episode - start], scratch)
        clock = state.clock[0]
        out.outcomes[episode] = RUNNING
        if clock.outcome == RUNNING and actions[episode] != NONE:
            act(rail, state, actions[episode])
            out.outcomes[episode] = clock.outcome
        if out.outcomes[episode] != RUNNING:
            _close_episode(rail, state, out, episode)
            if split != NONE:
                if not reset(rail, memory[episode - start], scratch, scramble(clock.seed, NONE), clock.safety, split):
                    return False
                for train in range(len(state.trains)):
                    out.paid[episode, train] = score(rail, state, train)
        _announce_turn(rail, state, out, episode)
    return True
