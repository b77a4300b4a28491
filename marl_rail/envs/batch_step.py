"""The compiled step of a batch."""

from typing import NamedTuple

from marl_rail._compile.jit import hot_kernel, inline, kernel
from marl_rail.envs.termination import is_terminated
from marl_rail.railway.model import NONE
from marl_rail.sim.action_spaces import ActionSpace
from marl_rail.sim.rng import scramble
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import RUNNING, State, open_state
from marl_rail.sim.tables import Array


class Buffers(NamedTuple):
    turns: Array  # [episode] the train that decides next, or -1
    masks: Array  # [episode, action]
    rewards: Array  # [episode] that train's reward since its last decision
    outcomes: Array  # [episode] how the last step ended the episode, as an index of OUTCOMES; 0 if it did not
    final_rewards: Array  # [episode, train] where it did: each train's reward since its last decision
    terminated: Array  # [episode, train] where it did: whether that train's return is complete, not just cut short
    ticks: Array  # [episode] the present time
    last_scores: Array  # [episode, train] the score at each train's last decision


@kernel
def all_within(actions: Array, choices: int) -> bool:
    wrong = 0
    for action in actions:
        wrong += not 0 <= action < choices
    return not wrong


@inline
def _close_episode(rulebook: Rulebook, state: State, out: Buffers, episode: int) -> None:
    for train in range(len(state.trains), out.terminated.shape[1]):  # a curriculum starts with fewer trains
        out.final_rewards[episode, train] = 0
        out.terminated[episode, train] = True
    for train in range(len(state.trains)):
        out.final_rewards[episode, train] = rulebook.score(state, train) - out.last_scores[episode, train]
        out.terminated[episode, train] = is_terminated(rulebook, state, train, False)


@inline
def _announce_turn(rulebook: Rulebook, space: ActionSpace, state: State, out: Buffers, episode: int) -> None:
    clock = state.clock[0]
    out.turns[episode] = clock.turn
    out.rewards[episode] = 0
    out.ticks[episode] = clock.now
    for action in range(out.masks.shape[1]):
        out.masks[episode, action] = space.allows(rulebook, state, action)
    if clock.turn != NONE and rulebook.rules[0].reward != NONE:
        value = rulebook.score(state, clock.turn)
        out.rewards[episode] = value - out.last_scores[episode, clock.turn]
        out.last_scores[episode, clock.turn] = value


@hot_kernel
def step_episodes(
    rulebook: Rulebook,
    space: ActionSpace,
    memory: Array,
    scratch: Array,
    rows: Array,
    episodes: Array,
    actions: Array,
    out: Buffers,
    split: int,
) -> bool:
    """Step `episodes[k]`, whose state is `memory[rows[k]]`. Return False if a new one finds no solvable start.

    A `split` of NONE restarts nothing, and an action of NONE only reports.
    """
    for k in range(len(episodes)):
        episode = episodes[k]
        state = open_state(rulebook, memory[rows[k]], scratch)
        clock = state.clock[0]
        out.outcomes[episode] = RUNNING
        if clock.outcome == RUNNING and actions[episode] != NONE:
            space.act(rulebook, state, actions[episode])
            out.outcomes[episode] = clock.outcome
        if out.outcomes[episode] != RUNNING:
            _close_episode(rulebook, state, out, episode)
            if split != NONE:
                at_once = clock.at_once
                option = clock.option
                seed = scramble(clock.seed, NONE)
                if not space.reset(rulebook, memory[rows[k]], scratch, seed, clock.safety, split):
                    return False
                clock.at_once = at_once
                clock.option = option
                for train in range(len(state.trains)):
                    out.last_scores[episode, train] = rulebook.score(state, train)
        _announce_turn(rulebook, space, state, out, episode)
    return True


@kernel
def fill_scores(rulebook: Rulebook, memory: Array, scratch: Array, rows: Array, episodes: Array, scores: Array) -> None:
    """Write to `scores[episodes[k]]` the score of each train in the state `memory[rows[k]]`."""
    for k in range(len(rows)):
        state = open_state(rulebook, memory[rows[k]], scratch)
        for train in range(len(state.trains)):
            scores[episodes[k], train] = rulebook.score(state, train)
