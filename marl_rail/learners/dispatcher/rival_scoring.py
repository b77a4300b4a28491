"""The dispatcher inside the kernel: a small network scores each rival, and a positive score makes a train give way."""

from typing import NamedTuple

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.observations.traffic import FEATURES, PRESENT, write_traffic
from marl_rail.sim.chance import draw, uniform
from marl_rail.sim.counterfactual import branch_off
from marl_rail.sim.decisions import act
from marl_rail.sim.forecast import total_forecast
from marl_rail.sim.rail import Rail
from marl_rail.sim.state import RUNNING, State, copy_state, open_state
from marl_rail.sim.tables import NEVER, Array


class Dispatching(NamedTuple):
    network: Array  # [hidden + 1, FEATURES + 1]: each unit's input weights and its output weight; then the linear part
    rivals: Array
    seen: Array


@inline
def rival_score(network: Array, features: Array) -> float:
    """The feature PRESENT is always 1, so its weights are the biases."""
    score = 0.0
    for unit in range(len(network)):
        total = 0.0
        for k in range(FEATURES):
            total += network[unit, k] * features[k]
        score += total if unit == len(network) - 1 else network[unit, FEATURES] * max(0.0, total)
    return score


@inline
def _goes(network: Array, seen: Array, rivals: int) -> int:
    for k in range(rivals):
        if seen[k, PRESENT] and rival_score(network, seen[k]) > 0:
            return 0
    return 1


@kernel
def choose_actions(network: Array, observations: Array, actions: Array) -> None:
    for k in range(len(actions)):
        actions[k] = _goes(network, observations[k], observations.shape[1])


@inner
def _dispatch_until(rail: Rail, state: State, policy: Dispatching, until: int) -> None:
    clock = state.clock[0]
    while clock.outcome == RUNNING and clock.now < until:
        act(
            rail,
            state,
            _goes(policy.network, policy.seen, write_traffic(rail, state, clock.turn, policy.rivals, policy.seen)),
        )


@kernel
def dispatch(rail: Rail, memory: Array, scratch: Array, policy: Dispatching) -> None:
    _dispatch_until(rail, open_state(rail, memory, scratch), policy, NEVER)


@kernel
def try_both(
    rail: Rail,
    memory: Array,
    scratch: Array,
    policy: Dispatching,
    branch_memory: Array,
    share: float,
    horizon: int,
    features: Array,
    savings: Array,
) -> tuple[int, int]:
    """Play an episode. At a `share` of its contests, copy the state, and play on both with and without giving way.

    Fill `features` and `savings`, the counterfactual reward of giving way. Return how many, and the number of contests.
    """
    state, branch = open_state(rail, memory, scratch), open_state(rail, branch_memory, scratch)
    clock, count, contests = state.clock[0], 0, 0
    while clock.outcome == RUNNING:
        rivals = write_traffic(rail, state, clock.turn, policy.rivals, policy.seen)
        action = _goes(policy.network, policy.seen, rivals)
        contests += rivals > 0
        if rivals and count < len(savings) and uniform(clock) < share:
            chosen = draw(clock, rivals)
            arrival, savings[count] = policy.rivals[chosen].arrival, 0.0
            for k in range(FEATURES):
                features[count, k] = policy.seen[chosen, k]
            for gives_way in range(2):
                copy_state(branch_memory, memory)
                branch_off(rail, branch, clock.turn, arrival, gives_way, count)
                _dispatch_until(rail, branch, policy, clock.now + horizon)
                savings[count] += (1 - 2 * gives_way) * total_forecast(rail, branch)
            count += 1
        act(rail, state, action)
    return count, contests
