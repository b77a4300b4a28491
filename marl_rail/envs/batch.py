"""Many episodes, stepped in one call."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from marl_rail.envs.batch_step import Buffers, all_within, fill_scores, step_episodes
from marl_rail.envs.sharing import part_edges, share_out
from marl_rail.errors import InputError
from marl_rail.observations import Observation
from marl_rail.observations.arrays import Seen, new_rows, row_shape, shape_of, store, zero_rows
from marl_rail.observations.overview import STATE_COLUMNS, fill_overview
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.rewards import Reward
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation, no_start
from marl_rail.sim.state import ARRIVED, RUNNING, WAIT
from marl_rail.sim.tables import Array


@dataclass(eq=False)
class Part:
    """A part's episodes have one layout, so that one kernel call steps them all."""

    railway: Railway
    rulebook: Rulebook
    reward: Reward
    scratch: Array
    observation: Observation | None
    memory: Array  # the state of `episodes[k]` is its row `rows[k]`
    rows: Array
    episodes: Array
    span: slice | None  # the same episodes, if they follow each other
    restarts_itself: bool  # an episode that ends begins again within the kernel, on the same layout


def stacked_states(simulations: Sequence[Simulation]) -> Array:
    """Return a copy of each episode's memory as a row. Shorter ones are padded with zeros."""
    rows = np.zeros((len(simulations), max(len(each.memory) for each in simulations)), np.int64)
    for row, simulation in zip(rows, simulations, strict=True):
        row[: len(simulation.memory)] = simulation.memory
    return rows


class Batch:
    """`step` takes one action for each episode, for the train in `turns`, and rewrites the arrays in place.

    The arrays are `observations` and those of `Buffers`. With `restart`, an episode that ends is followed at once by a
    new one, so `turns`, `masks` and `observations` then belong to the new one. Without `credit`, the rewards leave out
    the credit for single decisions, which can be slow. Observations are padded to the largest layout so far.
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
        by_train = size, max(len(simulation.source.trains) for simulation in simulations)
        self.simulations = simulations
        self.observation = observation
        self.action_space = first.action_space
        self.turns = np.zeros(size, np.int64)
        self.outcomes = np.zeros(size, np.int64)
        self.masks = np.zeros((size, first.actions), np.int8)
        self.rewards = np.zeros(size, np.float32)
        self.final_rewards = np.zeros(by_train, np.float32)
        self.terminated = np.zeros(by_train, bool)
        self.ticks = np.zeros(size, np.int64)
        self.last_scores = np.zeros(by_train)
        self.credits = np.zeros(size)  # for the last decision
        self.observations: Seen = zero_rows(observation.space, size) if observation else np.zeros((size, 0), np.float32)
        self._buffers = Buffers(*(getattr(self, name) for name in Buffers._fields))
        self._restart = restart
        self._split = first.split
        self._own_layouts = any(simulation.railway is not first.source for simulation in simulations)
        self._rewards_in_python = first.reward.compiled == NONE
        self._gives_credit = credit and first.reward.needs_credits(first.safety, first.action_space.name)
        self._only_report = np.full(size, NONE)
        self.parts = self._first_parts()
        for episode, simulation in enumerate(simulations):
            if observation:
                observation.prepare(simulation)
            self._note_scores(episode)
        self._run(self._only_report)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        """Make a copy's simulations views of its own memory again."""
        vars(self).update(saved)
        for part in self.parts:
            self._point_to_rows(part)

    def step(self, actions: Any) -> None:
        """Make one decision in each episode."""
        actions = np.asarray(actions)
        choices = self.masks.shape[1]
        is_usable = actions.shape == self.turns.shape and actions.dtype.kind in "iu"
        if is_usable:
            actions = actions.astype(np.int64)
        if not (is_usable and all_within(actions, choices)):
            raise InputError(f"step takes {len(self.turns)} whole numbers from 0 to {choices - 1}")
        self._run(actions)

    def restart(self, episodes: Array) -> None:
        """Begin a new episode in place of each of these. `outcomes` still tells how the last ones ended."""
        for episode in episodes.tolist():
            outcome = self.outcomes[episode]
            simulation = self.simulations[episode]
            alone = self._begin_again(episode, simulation.clock_seed)
            if self.observation:
                self.observation.prepare(simulation)  # it may have another layout now
            self._note_scores(episode)
            self._step(alone, self._only_report)
            self.outcomes[episode] = outcome

    def set_difficulty(self, difficulty: float) -> None:
        """Set the curriculum's stage for the episodes that begin from now on."""
        if self.simulations[0].difficulty != difficulty:
            for simulation in self.simulations:
                simulation.difficulty = difficulty

    def states(self) -> Array:
        """Return for each episode what `parallel_env.state()` gives. Rows for trains that it lacks are 0."""
        states = np.zeros((*self.final_rewards.shape, len(STATE_COLUMNS)), np.float32)
        for part in self.parts:
            own = states[part.episodes]
            fill_overview(part.rulebook, part.memory[part.rows], part.scratch, own)
            states[part.episodes] = own
        return states.reshape(len(states), -1)

    def finished(self) -> tuple[Array, Array]:
        """Tell for each episode and train whether it has had all its rewards, and return those since it last chose."""
        finished = np.zeros_like(self.terminated)
        rewards = np.zeros_like(self.final_rewards)
        for episode, simulation in enumerate(self.simulations):
            reward = simulation.reward
            trains = slice(len(simulation.railway.trains))
            finished[episode, trains] = (simulation.state.trains["status"] == ARRIVED) & reward.ends_on_arrival
            finished[episode, trains] |= simulation.deadlocked() & reward.ends_in_deadlock
            rewards[episode, trains] = simulation.scores() - self.last_scores[episode, trains]
        return finished, rewards

    def scores(self) -> Array:
        """Return the score of each episode's trains. Those that it lacks have 0."""
        scores = np.zeros(self.final_rewards.shape)
        if self._rewards_in_python:
            for episode, simulation in enumerate(self.simulations):
                scores[episode, : len(simulation.railway.trains)] = simulation.scores()
            return scores
        for part in self.parts:
            fill_scores(part.rulebook, part.memory, part.scratch, part.rows, part.episodes, scores)
        return scores

    def mean_scores(self) -> Array:
        """Return the mean score of each episode's trains."""
        means: Array = self.scores().sum(axis=1)
        for part in self.parts:
            means[part.episodes] /= len(part.railway.trains)
        return means

    # Laying the episodes out in parts

    def _first_parts(self) -> list[Part]:
        size = len(self.simulations)
        if self._own_layouts:
            return [self._part(episode, episode + 1) for episode in range(size)]
        edges = [0, size] if self._rewards_in_python else part_edges(size)
        return [self._part(start, stop) for start, stop in pairwise(edges)]

    def _part(self, start: int, stop: int) -> Part:
        """Return these episodes as a part. One alone keeps the memory that it has."""
        simulations = self.simulations[start:stop]
        lead = simulations[0]
        memory = stacked_states(simulations) if stop > start + 1 else lead.memory[None]
        part = Part(
            lead.railway,
            lead.rulebook,
            lead.reward,
            lead.scratch,
            self.observation and self.observation.on(lead.railway),
            memory,
            rows=np.arange(stop - start),
            episodes=np.arange(start, stop),
            span=slice(start, stop),
            restarts_itself=self._kernel_may_restart() and not self._own_layouts,  # the kernel cannot draw a layout
        )
        if stop > start + 1:
            self._point_to_rows(part)
        return part

    def _kernel_may_restart(self) -> bool:
        """Tell whether Python can do without an episode's last state, which a reward of its own needs."""
        return self._restart and not self._rewards_in_python

    def _point_to_rows(self, part: Part) -> None:
        for episode, row in zip(part.episodes.tolist(), part.rows.tolist(), strict=True):
            simulation = self.simulations[episode]
            simulation.move_to(part.memory[row, : len(simulation.memory)])  # a row may have room for larger layouts

    def _begin_again(self, episode: int, seed: int) -> Part:
        """Reset an episode, and return a part that holds it alone."""
        self.simulations[episode].reset(seed)
        alone = self._part(episode, episode + 1)
        if self._own_layouts:
            self.parts[episode] = alone
        return alone

    def _note_scores(self, episode: int) -> None:
        scores = self.simulations[episode].scores()
        self.last_scores[episode, : len(scores)] = scores

    # A step

    def _run(self, actions: Array) -> None:
        parts = self.parts
        if len(parts) == 1 and parts[0].restarts_itself:  # the usual case, in which all else would take a tenth
            self._step(parts[0], actions)
            return
        if self._own_layouts and not self._restart and actions is not self._only_report:
            self.outcomes[:] = RUNNING
            parts = [parts[episode] for episode in np.flatnonzero(self.turns != NONE).tolist()]
        if len(parts) > 1 and self._is_worth_threads():
            share_out(partial(self._step, actions=actions), parts)
        else:
            for part in parts:
                self._step(part, actions)
        left_to_python = [part.episodes for part in parts if not part.restarts_itself]
        if self._restart and left_to_python:
            episodes = np.concatenate(left_to_python)
            self.restart(episodes[self.outcomes[episodes] != RUNNING])

    def _is_worth_threads(self) -> bool:
        """Tell whether parts take long enough. Those of one layout are large, and a credit plays ahead."""
        if self._rewards_in_python:
            return False
        if not self._own_layouts:
            return True
        # While one thread writes its observations, no other may replace them by larger ones.
        return self._gives_credit and not (self.observation and self.observation.is_written_in_python)

    def _step(self, part: Part, actions: Array) -> None:
        if self._gives_credit:
            self._give_credit(part, actions)
        split = self._split if part.restarts_itself else NONE
        states = part.memory, part.scratch, part.rows, part.episodes
        if not step_episodes(part.rulebook, self.action_space, *states, actions, self._buffers, split):
            raise no_start(part.railway)
        if self._rewards_in_python:
            for episode in part.episodes.tolist():
                self._compute_rewards(episode)
        if part.observation:
            self._observe(part, part.observation)

    def _observe(self, part: Part, observation: Observation) -> None:
        if part.span and not (self._own_layouts and self._needs_padding(observation)):
            trains = np.maximum(self.turns[part.span], 0)
            observation.fill(part.memory, part.rows, trains, self.observations[part.span])
            return
        seen = new_rows(observation.space, len(part.episodes))
        observation.fill(part.memory, part.rows, np.maximum(self.turns[part.episodes], 0), seen)
        self.observations = store(self.observations, part.episodes, seen, observation.space)

    def _needs_padding(self, observation: Observation) -> bool:
        if isinstance(self.observations, np.ndarray):  # the quick way, since every part asks in every step
            return bool(observation.space.shape != self.observations.shape[1:])
        return shape_of(observation.space) != row_shape(self.observations)

    def _give_credit(self, part: Part, actions: Array) -> None:
        deciding = (actions[part.episodes] != NONE) & (self.turns[part.episodes] != NONE)
        episodes = part.episodes[deciding]
        trains = self.turns[episodes]
        made = np.where(self.masks[episodes, actions[episodes]], actions[episodes], WAIT)
        credits = part.reward.credits(part.rulebook, part.memory, part.rows[deciding], trains, made)
        self.last_scores[episodes, trains] -= credits
        self.credits[episodes] = credits

    def _compute_rewards(self, episode: int) -> None:
        """Work out an episode's rewards in Python, as the kernel does for those that are compiled."""
        simulation = self.simulations[episode]
        last_scores = self.last_scores[episode]
        turn = int(self.turns[episode])
        if self.outcomes[episode]:
            scores = simulation.scores()
            self.final_rewards[episode, : len(scores)] = scores - last_scores[: len(scores)]
        elif turn != NONE:
            only_it = range(turn, turn + 1)
            (score,) = simulation.reward.scores(simulation.rulebook, simulation.memory, simulation.scratch, only_it)
            self.rewards[episode] = score - last_scores[turn]
            last_scores[turn] = score
