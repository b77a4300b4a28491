"""The cost of an action is found by taking it in a copy of the state, and playing on for a while.

All copies of a state meet the same disturbances, so the differences between their costs have little noise.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from marl_rail._compile.jit import hot_kernel
from marl_rail.envs.batch import Batch, Part
from marl_rail.observations.arrays import Seen, Space, concatenated, new_rows
from marl_rail.runtime.cores import on_all_cores
from marl_rail.sim.action_spaces import ActionSpace
from marl_rail.sim.forecast import total_forecast
from marl_rail.sim.precedence.rivals import next_run
from marl_rail.sim.precedence.step import default_action
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import RUNNING, copy_state, new_scratch, open_state, state_words
from marl_rail.sim.tables import Array

Choose = Callable[[Seen, Array], Array]  # an action for each row of observations and masks


@hot_kernel
def _describe_turns(rulebook: Rulebook, memory: Array, scratch: Array, rows: Array, runs: Array, moves: Array) -> None:
    for k in range(len(rows)):
        state = open_state(rulebook, memory[rows[k]], scratch)
        if state.clock[0].outcome == RUNNING:  # an episode on circuits without any meet is over from the start
            runs[k] = next_run(rulebook, state, state.clock[0].turn)
            moves[k] = default_action(rulebook, state)


def describe_turns(batch: Batch) -> tuple[Array, Array]:
    """Return for each episode the ticks of the deciding train's next run, and the action that `safe` takes."""
    facts = np.zeros((2, len(batch.turns)), np.int64)
    for part in batch.parts:
        own = np.zeros((2, len(part.rows)), np.int64)
        _describe_turns(part.rulebook, part.memory, part.scratch, part.rows, own[0], own[1])
        facts[:, part.episodes] = own
    return facts[0], facts[1]


@hot_kernel
def _start(
    rulebook: Rulebook,
    space: ActionSpace,
    memory: Array,
    scratch: Array,
    rows: Array,
    actions: Array,
    ends: Array,
    copies: Array,
) -> None:
    for k in range(len(rows)):
        copy_state(copies[k], memory[rows[k]])
        state = open_state(rulebook, copies[k], scratch)
        rulebook.cut_short(state, ends[k])
        space.start_rollout(rulebook, state, actions[k])


@hot_kernel
def _run_to_choices(
    rulebook: Rulebook,
    space: ActionSpace,
    copies: Array,
    scratch: Array,
    rows: Array,
    actions: Array,
    ends: Array,
    turns: Array,
    masks: Array,
) -> int:
    """Take the `actions`, if there are any, and run on to the next choices.

    Keep in `rows` those copies that have one before their end, write their turns and masks, and return their number.
    """
    count = 0
    for k in range(len(rows)):
        row = rows[k]
        state = open_state(rulebook, copies[row], scratch)
        if len(actions):
            space.start_rollout(rulebook, state, actions[k])
        space.run_to_choice(rulebook, state)
        if state.clock[0].outcome == RUNNING and state.clock[0].now < ends[row]:
            rows[count] = row
            turns[count] = state.clock[0].turn
            for action in range(masks.shape[1]):
                masks[count, action] = space.allows(rulebook, state, action)
            count += 1
    return count


@hot_kernel
def _finish(rulebook: Rulebook, space: ActionSpace, copies: Array, scratch: Array, ends: Array, costs: Array) -> None:
    for k in range(len(copies)):
        state = open_state(rulebook, copies[k], scratch)
        clock = state.clock[0]
        clock.only_greedy = 1
        while clock.outcome == RUNNING and clock.now < ends[k]:
            space.continue_rollout(rulebook, state, default_action(rulebook, state))
        costs[k] = total_forecast(rulebook, state) + rulebook.rules[0].departures * rulebook.shared_cost(state)
        if rulebook.has_failed(state):
            costs[k] = math.inf


class Rollouts:
    """The rollouts of one part of a batch: one for each action that `tried[episode, action]` marks."""

    def __init__(self, batch: Batch, part: Part, tried: Array, ends: Array) -> None:
        self.part = part
        self.space = batch.action_space
        members, actions = tried[part.episodes].nonzero()
        self.actions = actions.copy()  # kernels need contiguous arrays
        self.episodes = part.episodes[members]
        self.ends = ends[self.episodes]
        self.scratch = new_scratch(part.rulebook)
        self.copies = np.empty((len(members), state_words(part.rulebook)), np.int64)
        rows = part.rows[members]
        _start(part.rulebook, self.space, part.memory, self.scratch, rows, self.actions, self.ends, self.copies)
        self.asking = np.arange(len(members))  # the copies in which a policy still decides
        self._turns = np.empty(len(members), np.int64)
        self._masks = np.empty((len(members), tried.shape[1]), np.int8)

    def step(self, actions: Array, ends: Array) -> tuple[Seen, Array]:
        """Act in the copies that are `asking`, and return the observations and masks of their next choices."""
        observation = self.part.observation
        assert observation
        copies = self.copies, self.scratch, self.asking
        count = _run_to_choices(
            self.part.rulebook, self.space, *copies, actions, ends[self.episodes], self._turns, self._masks
        )
        self.asking = self.asking[:count]
        seen = new_rows(observation.space, count)
        observation.fill(self.copies, self.asking, self._turns[:count], seen)
        return seen, self._masks[:count]

    def finish(self) -> Array:
        """Play the rest first come, first served, and return each rollout's cost. That of a failure is infinite."""
        costs = np.empty(len(self.copies))
        _finish(self.part.rulebook, self.space, self.copies, self.scratch, self.ends, costs)
        return costs


def _play_with(choose: Choose, groups: Sequence[Rollouts], space: Space, ends: Array) -> None:
    """Let a policy make the choices of all rollouts up to the ticks `ends`, in common batches."""
    actions = [np.zeros(0, np.int64)] * len(groups)
    while True:
        seen, masks = zip(*(group.step(own, ends) for group, own in zip(groups, actions, strict=True)), strict=True)
        groups = [group for group in groups if len(group.asking)]
        if not groups:
            return
        chosen = choose(concatenated(list(seen), space), np.concatenate(masks))
        actions = np.split(chosen, np.cumsum([len(group.asking) for group in groups[:-1]], dtype=int))


def rollout_costs(batch: Batch, tried: Array, ends: Array, choose: Choose, choose_until: Array) -> Array:
    """Return the cost of each action that `tried[episode, action]` marks, and 0 for the others.

    The policy `choose` decides up to the tick `choose_until[episode]`, and first come, first served from then until
    `ends[episode]`. The cost is the forecast for all trains at that end.
    """
    groups = [Rollouts(batch, part, tried, ends) for part in batch.parts if tried[part.episodes].any()]
    if (choose_until > batch.ticks).any():
        assert batch.observation
        _play_with(choose, groups, batch.observation.space, choose_until)
    costs = np.zeros(tried.shape)
    for group, own in zip(groups, on_all_cores(Rollouts.finish, groups), strict=True):
        costs[group.episodes, group.actions] = own
    return costs
