"""Many episodes, stepped in one call."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from marl_rail.envs.batch_step import Buffers, all_within, fill_mean_scores, step_episodes
from marl_rail.envs.sharing import part_edges, share_out
from marl_rail.errors import InputError
from marl_rail.observations import Observation
from marl_rail.observations.overview import STATE_COLUMNS, fill_overview
from marl_rail.railway.model import NONE
from marl_rail.sim.simulation import Simulation, no_start
from marl_rail.sim.state import ARRIVED, RUNNING
from marl_rail.sim.tables import Array


class Part(NamedTuple):
    """Episodes on one layout, which one kernel call steps."""

    lead: Simulation  # lends its scratch
    memory: Array  # [episode of this part]
    start: int  # the number of its first episode
    observation: Observation | None


class Batch:
    """`step` takes one action for each episode, for the train in `turns`, and rewrites the arrays in place.

    The arrays are `observations` and those of `Buffers`. With `restart`, an episode that ends is followed at once by a
    new one, so `turns`, `masks` and `observations` then belong to the new one. Without `credit`, the
    rewards leave out what is paid for single decisions, which can be slow.
    """

    def __init__(
        self,
        simulations: Sequence[Simulation],
        observation: Observation | None,
        restart: bool = True,
        credit: bool = True,
    ) -> None:
        first = simulations[0]
        size = len(simulations)
        self.simulations = simulations
        self.observation = observation
        self._restart = restart
        shape = size, max(len(each.source.trains) for each in simulations)
        self.turns = np.zeros(size, np.int64)
        self.outcomes = np.zeros(size, np.int64)
        self.masks = np.zeros((size, first.railway.actions), np.int8)
        self.rewards = np.zeros(size, np.float32)
        self.final_rewards = np.zeros(shape, np.float32)
        self.terminated = np.zeros(shape, bool)
        self.waiting = np.zeros(size)
        self.ticks, self.credits = np.zeros(size, np.int64), np.zeros(size)  # the credit for the last decision
        self.observations = np.zeros((size, *(observation.space.shape if observation else (0,))), np.float32)
        paid = np.zeros(shape)
        self._buffers = Buffers(*(getattr(self, name) for name in Buffers._fields[:-1]), paid)  # type: ignore[call-arg]
        self._own_layouts = any(each.railway is not first.source for each in simulations)
        self._pays_in_python = first.reward.compiled == NONE
        self._gives_credit = credit and first.reward.pays_for_decisions(first.safety)
        # The kernel can neither draw a layout, nor keep an episode's last state for a reward in Python.
        self._restarts_in_python = restart and (self._own_layouts or self._pays_in_python)
        edges = range(size + 1) if self._own_layouts else [0, size] if self._pays_in_python else part_edges(size)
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
        actions = np.asarray(actions)
        choices = self.masks.shape[1]
        whole = actions.shape == self.turns.shape and actions.dtype.kind in "iu"
        if not (whole and all_within(actions := actions.astype(np.int64), choices)):
            raise InputError(f"step takes {len(self.turns)} whole numbers from 0 to {choices - 1}")
        self._run(actions)

    def restart(self, episodes: Array) -> None:
        """Begin a new episode in place of each of these. `outcomes` still tells how the last ones ended."""
        only_report = np.full(len(self.turns), NONE)
        for episode in episodes.tolist():
            simulation = self.simulations[episode]
            outcome = self.outcomes[episode]
            simulation.reset(int(simulation.state.clock["seed"][0]))
            part = self._part(episode, episode + 1)
            if self._own_layouts:
                self._parts[episode] = part
            self._step(part, only_report)
            self.outcomes[episode] = outcome

    def set_difficulty(self, difficulty: float) -> None:
        """Of the curriculum, for the episodes that begin from now on."""
        if self.simulations[0].difficulty != difficulty:
            for simulation in self.simulations:
                simulation.difficulty = difficulty

    def states(self) -> Array:
        """For each episode, what `parallel_env.state()` gives. Rows for trains that it lacks are 0."""
        rows = np.zeros((*self.final_rewards.shape, len(STATE_COLUMNS)), np.float32)
        for lead, memory, start, _ in self._parts:
            fill_overview(lead.rulebook, memory, lead.scratch, rows[start : start + len(memory)])
        return rows.reshape(len(rows), -1)

    def finished(self) -> tuple[Array, Array]:
        """[episode, train]: whether it has had all its rewards, and if so those since its last decision."""
        finished = np.zeros_like(self.terminated)
        rewards = np.zeros_like(self.final_rewards)
        for episode, simulation in enumerate(self.simulations):
            reward = simulation.reward
            trains = slice(len(simulation.railway.trains))
            finished[episode, trains] = (simulation.state.trains["status"] == ARRIVED) & reward.ends_on_arrival
            finished[episode, trains] |= simulation.deadlocked() & reward.ends_in_deadlock
            rewards[episode, trains] = simulation.scores() - self._buffers.paid[episode, trains]
        return finished, rewards

    def mean_scores(self) -> Array:
        """Over the trains of each episode."""
        if self._pays_in_python:
            return np.array([simulation.scores().mean() for simulation in self.simulations])
        means = np.zeros(len(self.turns))
        for lead, memory, start, _ in self._parts:
            fill_mean_scores(lead.rulebook, memory, lead.scratch, means[start:])
        return means

    def _part(self, start: int, stop: int) -> Part:
        simulations = self.simulations[start:stop]
        memory = simulations[0].memory[None] if stop == start + 1 else np.stack([each.memory for each in simulations])
        for episode, (simulation, row) in enumerate(zip(simulations, memory, strict=True), start):
            simulation.move_to(row)
            self._buffers.paid[episode, : len(simulation.railway.trains)] = simulation.scores()
        return Part(simulations[0], memory, start, self.observation and self.observation.on(simulations[0].railway))

    def _run(self, actions: Array) -> None:
        if len(self._parts) == 1:
            self._step(self._parts[0], actions)
        elif self._own_layouts:
            self.outcomes[:] = RUNNING
            parts = [self._parts[episode] for episode in np.flatnonzero(self.turns != NONE).tolist()]
            if self._gives_credit and not self._pays_in_python:  # playing ahead is worth a thread
                share_out(partial(self._step, actions=actions), parts)
            else:
                for part in parts:
                    self._step(part, actions)
        else:
            share_out(partial(self._step, actions=actions), self._parts)
        if self._restarts_in_python and self.outcomes.any():
            self.restart(np.flatnonzero(self.outcomes))

    def _step(self, part: Part, actions: Array) -> None:
        lead = part.lead
        split = lead.split if self._restart and not self._restarts_in_python else NONE
        if self._gives_credit:
            self._give_credit(part, actions)
        if not step_episodes(lead.rulebook, part.memory, lead.scratch, actions, self._buffers, part.start, split):
            raise no_start(lead.railway)
        if self._pays_in_python:
            for episode in range(part.start, part.start + len(part.memory)):
                self._pay(episode)
        if part.observation:
            span = slice(part.start, part.start + len(part.memory))
            trains = np.maximum(self.turns[span], 0)
            part.observation.fill(part.memory, self._episodes[: len(trains)], trains, self.observations[span])

    def _give_credit(self, part: Part, actions: Array) -> None:
        span = slice(part.start, part.start + len(part.memory))
        deciding = np.flatnonzero((actions[span] != NONE) & (self.turns[span] != NONE))
        episodes = part.start + deciding
        trains = self.turns[episodes]
        made = actions[episodes] * self.masks[episodes, actions[episodes]]
        credits = part.lead.reward.credits(part.lead.rulebook, part.memory, deciding, trains, made)
        self._buffers.paid[episodes, trains] -= credits
        self.credits[episodes] = credits

    def _pay(self, episode: int) -> None:
        own = self.simulations[episode]
        paid = self._buffers.paid[episode]
        turn = int(self.turns[episode])
        if self.outcomes[episode]:
            scores = own.scores()
            self.final_rewards[episode, : len(scores)] = scores - paid[: len(scores)]
        elif turn != NONE:
            (score,) = own.reward.scores(own.rulebook, own.memory, own.scratch, range(turn, turn + 1))
            self.rewards[episode] = score - paid[turn]
            paid[turn] = score
