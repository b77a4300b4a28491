"""Inside the kernel, a small network scores each rival, and a positive score makes a train give way."""

from typing import NamedTuple

from marl_rail._compile.by_reference import address_of
from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.kinds.lines.observation import FEATURES, PRESENT, write_traffic
from marl_rail.sim.counterfactual import delay_after
from marl_rail.sim.decisions import act
from marl_rail.sim.rng import draw, uniform
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import GO, RUNNING, WAIT, State, open_state
from marl_rail.sim.tables import Array


class DispatcherWorkspace(NamedTuple):
    """The dispatcher's network, with room for one train's rivals and their features."""

    network: Array  # [hidden + 1, FEATURES + 1]: each unit's input weights and its output weight; then the linear part
    rivals: Array
    rows: Array


@inline
def rival_score(network: Array, features: Array) -> float:
    """Return the network's score for one rival. The feature PRESENT is always 1, so its weights are the biases."""
    score = 0.0
    for unit in range(len(network)):
        total = 0.0
        for feature in range(FEATURES):
            total += network[unit, feature] * features[feature]
        if unit == len(network) - 1:
            score += total
        else:
            score += network[unit, FEATURES] * max(0.0, total)
    return score


@inline
def _goes(network: Array, rows: Array, rivals: int) -> int:
    """Return WAIT if one of the rivals has a positive score, or else GO."""
    for rival in range(rivals):
        if rows[rival, PRESENT] and rival_score(network, rows[rival]) > 0:
            return WAIT
    return GO


@kernel
def choose_actions(network: Array, observations: Array, actions: Array) -> None:
    """Write the dispatcher's action for each observation into `actions`."""
    for row in range(len(actions)):
        actions[row] = _goes(network, observations[row], observations.shape[1])


@inner
def _decide(rulebook: Rulebook, state: State, policy: DispatcherWorkspace) -> int:
    """Return the dispatcher's action for the train whose turn it is."""
    rivals = write_traffic(rulebook, state, state.clock[0].turn, policy.rows, policy.rivals)
    return _goes(policy.network, policy.rows, rivals)


@kernel
def dispatch(rulebook: Rulebook, memory: Array, scratch: Array, policy: DispatcherWorkspace) -> None:
    """Play an episode to its end."""
    state = open_state(rulebook, memory, scratch)
    while state.clock[0].outcome == RUNNING:
        act(rulebook, state, _decide(rulebook, state, policy))


class DispatcherRollout(NamedTuple):
    """A rollout for `delay_after`, in which the dispatcher makes every later decision."""

    train: int
    waits_until: int
    ends_at: int
    salt: int
    policy: DispatcherWorkspace

    @inline
    def choose(self, rulebook: Rulebook, state: State) -> int:
        return _decide(rulebook, state, self.policy)


@kernel
def try_both(
    rulebook: Rulebook,
    memory: Array,
    scratch: Array,
    policy: DispatcherWorkspace,
    branch_memory: Array,
    share: float,
    horizon: int,
    features: Array,
    savings: Array,
) -> tuple[int, int]:
    """Play an episode. At a `share` of its contests, copy the state, and play on both with and without giving way.

    Fill `features` and `savings`, the counterfactual reward of giving way. Return how many, and the number of contests.
    """
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    count = 0
    contests = 0
    while clock.outcome == RUNNING:
        rivals = write_traffic(rulebook, state, clock.turn, policy.rows, policy.rivals)
        action = _goes(policy.network, policy.rows, rivals)
        if rivals:
            contests += 1
        if rivals and count < len(savings) and uniform(clock) < share:
            chosen = draw(clock, rivals)
            arrival = policy.rivals[chosen].arrival
            for feature in range(FEATURES):
                features[count, feature] = policy.rows[chosen, feature]
            rollout = address_of(DispatcherRollout(clock.turn, arrival + 1, clock.now + horizon, count, policy))
            if_it_goes = delay_after(rulebook, memory, scratch, branch_memory, rollout, GO)
            if_it_waits = delay_after(rulebook, memory, scratch, branch_memory, rollout, WAIT)
            savings[count] = if_it_goes - if_it_waits
            count += 1
        act(rulebook, state, action)
    return count, contests
