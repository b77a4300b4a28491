"""A batch of joint steps, in each of which all trains of an episode that have a choice act together."""

from typing import Any

import numpy as np

from marl_rail._compile.jit import hot_kernel
from marl_rail.envs.batch import Batch
from marl_rail.envs.batch_step import all_within
from marl_rail.errors import InputError, require
from marl_rail.observations.arrays import Seen, map_parts, new_rows, padded, row_shape, store, zero_rows
from marl_rail.sim.action_spaces import MOVES
from marl_rail.sim.decisions import allow_due_moves, choose_for_others
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ON_RAILWAY, RUNNING, TIMED_OUT, WAIT, open_state
from marl_rail.sim.tables import Array


@hot_kernel
def _describe_trains(
    rulebook: Rulebook, memory: Array, scratch: Array, rows: Array, episodes: Array, masks: Array, on_railway: Array
) -> None:
    for k in range(len(rows)):
        state = open_state(rulebook, memory[rows[k]], scratch)
        if state.clock[0].at_once:
            allow_due_moves(rulebook, state, masks[episodes[k]])
        for train in range(len(state.trains)):
            on_railway[episodes[k], train] = state.trains[train].status == ON_RAILWAY


@hot_kernel
def _choose_for_others(
    rulebook: Rulebook, memory: Array, scratch: Array, rows: Array, episodes: Array, actions: Array
) -> None:
    for k in range(len(rows)):
        state = open_state(rulebook, memory[rows[k]], scratch)
        if state.clock[0].at_once and state.clock[0].outcome == RUNNING:
            choose_for_others(rulebook, state, actions[episodes[k]])


class JointBatch:
    """`step` takes an action for each train of each episode, and replaces these arrays by new ones.

    An episode that ends is followed at once by a new one, to which the first four arrays then belong.
    """

    observations: Seen  # [episode, train, ...] zeros for a train that is not active
    masks: Array  # [episode, train, action] a train without a choice can only wait
    deciding: Array  # [episode, train] it has a choice
    active: Array  # [episode, train] it has a choice, or is on the railway
    rewards: Array  # [episode, train] earned in the last step
    outcomes: Array  # [episode] how that step ended the episode, as an index of OUTCOMES; 0 if it did not
    terminated: Array  # [episode] it has ended, and was not just cut short

    def __init__(self, batch: Batch) -> None:
        first = batch.simulations[0]
        require(batch.action_space.name == MOVES, "under actions=precedence trains decide in turn, not in joint steps")
        needs_credits = first.reward.needs_credits(first.safety, MOVES)
        reward = first.railway.rules.reward
        require(not needs_credits, f"rules.reward={reward} rewards single decisions, so it does not fit joint steps")
        self._batch = batch
        self._scores = batch.scores()
        self.rewards = np.zeros(self._scores.shape, np.float32)
        self.outcomes = np.zeros(len(batch.turns), np.int64)
        self.terminated = np.zeros(len(batch.turns), bool)
        self._describe()

    def step(self, actions: Any) -> None:
        """Carry out `actions[episode, train]`. An action that the mask does not allow waits."""
        batch = self._batch
        actions = self._checked(actions)
        for part in batch.parts:
            _choose_for_others(part.rulebook, part.memory, part.scratch, part.rows, part.episodes, actions)
        last_scores = batch.last_scores.copy()  # from which `final_rewards` are counted
        batch.step(actions[np.arange(len(actions)), batch.turns])

        ended = batch.outcomes != RUNNING
        before = self._scores
        self._scores = batch.scores()
        after = self._scores.copy()
        after[ended] = last_scores[ended] + batch.final_rewards[ended]
        self.rewards = np.where(self._exists, after - before, 0).astype(np.float32)
        self.outcomes = batch.outcomes.copy()
        self.terminated = ended & ((batch.outcomes != TIMED_OUT) | batch.terminated.all(axis=1))
        self._describe()

    def states(self) -> Array:
        """Return for each episode what `parallel_env.state()` gives. Rows for trains that it lacks are 0."""
        return self._batch.states()

    def _checked(self, actions: Any) -> Array:
        given = np.asarray(actions)
        episodes, trains, choices = self.masks.shape
        if given.shape == (episodes, trains) and given.dtype.kind in "iu":
            numbers = np.ascontiguousarray(given, np.int64)
            if all_within(numbers.ravel(), choices):
                return numbers
        raise InputError(f"step takes whole numbers from 0 to {choices - 1}, in the shape {episodes, trains}")

    def _describe(self) -> None:
        """Write the arrays that tell of the present states."""
        batch = self._batch
        shape = self._scores.shape
        self.masks = np.zeros((*shape, batch.masks.shape[1]), np.int8)
        self.masks[:, :, WAIT] = 1
        self._exists = np.zeros(shape, bool)
        on_railway = np.zeros(shape, bool)
        for part in batch.parts:
            _describe_trains(part.rulebook, part.memory, part.scratch, part.rows, part.episodes, self.masks, on_railway)
            self._exists[part.episodes, : len(part.railway.trains)] = True
        asked = np.flatnonzero(batch.turns >= 0)
        self.masks[asked, batch.turns[asked]] = batch.masks[asked]
        self.deciding = np.asarray(self.masks[:, :, WAIT + 1 :].any(axis=2))
        self.active = self.deciding | on_railway
        self._observe()

    def _observe(self) -> None:
        batch = self._batch
        assert batch.observation
        episodes, trains = self.active.shape
        rows = zero_rows(batch.observation.space, episodes * trains)
        rows = padded(rows, row_shape(batch.observations), batch.observation.space)
        for part in batch.parts:
            assert part.observation
            members, observers = map(np.ascontiguousarray, self.active[part.episodes].nonzero())
            seen = new_rows(part.observation.space, len(members))
            part.observation.fill(part.memory, part.rows[members], observers, seen)
            rows = store(rows, trains * part.episodes[members] + observers, seen, part.observation.space)
        self.observations = map_parts(lambda part: part.reshape(episodes, trains, *part.shape[1:]), rows)
