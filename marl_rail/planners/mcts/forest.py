"""The trees of guided searches grow side by side, so that the guide can judge a state of each in one batch.

A state's value is its chance to finish, times exp(-cost that is still to be added / scale). Selection follows Gumbel
MuZero (Danihelka et al., 2022): values improve the prior, and visits keep in step with the improved chances.
"""

import math
from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.railway.model import NONE
from marl_rail.sim.decisions import act
from marl_rail.sim.forecast import total_forecast
from marl_rail.sim.rng import scramble
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import RUNNING, WAIT, State, copy_state, open_state, state_words
from marl_rail.sim.tables import Array

ROOT = 0
DELAY_WEIGHT = 0.3  # beside the cost that all trains share, by which episodes are compared where there is one
COST_SCALE = 10.0  # for a guide's values. With rollouts it is the cost that the first one adds
MIN_SCALE = 0.1
PRIOR_WEIGHT = 0.5  # below 1, so that a network that learns from its own searches never grows too sure to be overruled
TEMPERATURE = 0.02  # a value that is lower by this share loses one logit
EVEN_SHARE = 0.5  # of the visits at the root, which go to its least visited actions
LARGEST_EXPONENT = 20.0

NODE = np.dtype(
    [
        *((name, np.int64) for name in ("parent", "depth", "visits", "favourite", "is_end")),
        ("first_value", np.float64),
        ("value", np.float64),
    ]
)
GROWTH = np.dtype(
    [
        *((name, np.int64) for name in ("nodes", "leaf", "in_rollout", "iterations", "until")),
        ("root_cost", np.float64),
        ("scale", np.float64),
    ]
)


class Forest(NamedTuple):
    """Each array has a row for each tree. All trees are on one layout."""

    growth: Array  # GROWTH
    nodes: Array  # [tree, node] NODE: `favourite` is the guide's own choice, and values count from the root's cost
    children: Array  # [tree, node, action] -> node or NONE
    logits: Array  # [tree, node, action], minus infinity where the action is not allowed
    roots: Array  # the state at the root
    memory: Array  # the state that the guide is to judge next
    turns: Array  # the train that decides in it, or NONE once the search is over
    masks: Array
    chances: Array  # [tree, action] the improved chances at the last node visited, and in the end at the root


def new_forest(rulebook: Rulebook, trees: int, iterations: int) -> Forest:
    """Return room for so many searches, none of which has begun."""
    actions = rulebook.rules[0]["actions"]
    nodes = iterations + 1
    return Forest(
        growth=np.zeros(trees, GROWTH),
        nodes=np.zeros((trees, nodes), NODE),
        children=np.zeros((trees, nodes, actions), np.int64),
        logits=np.zeros((trees, nodes, actions)),
        roots=np.zeros((trees, state_words(rulebook)), np.int64),
        memory=np.zeros((trees, state_words(rulebook)), np.int64),
        turns=np.full(trees, NONE),
        masks=np.zeros((trees, actions), np.int8),
        chances=np.zeros((trees, actions)),
    )


@inline
def _cost(rulebook: Rulebook, state: State) -> float:
    mean_delay = total_forecast(rulebook, state) / rulebook.rules[0].departures
    return float(DELAY_WEIGHT * mean_delay + rulebook.shared_cost(state))


@inline
def _add_node(forest: Forest, tree: int, parent: int) -> int:
    number = int(forest.growth[tree].nodes)
    forest.growth[tree].nodes += 1
    node = forest.nodes[tree, number]
    node.parent = parent
    node.depth = 0 if parent == NONE else forest.nodes[tree, parent].depth + 1
    node.visits = 0
    node.is_end = False
    for action in range(forest.masks.shape[1]):
        forest.children[tree, number, action] = NONE
    return number


@inline
def _ask_guide(state: State, forest: Forest, tree: int) -> None:
    """Leave the state for the guide's next batch."""
    forest.turns[tree] = state.clock[0].turn
    for action in range(forest.masks.shape[1]):
        forest.masks[tree, action] = action == WAIT or state.clock[0].allowed >> action & 1


@inline
def _action_value(forest: Forest, tree: int, number: int, action: int) -> float:
    """Return the value of the action's child. An action that is untried is taken to be as good as its state."""
    child = forest.children[tree, number, action]
    return float(forest.nodes[tree, number].first_value if child == NONE else forest.nodes[tree, child].value)


@inner
def _improve(forest: Forest, tree: int, number: int) -> float:
    """Write the node's improved chances to `chances`, and return its value under them."""
    logits = forest.logits[tree, number]
    chances = forest.chances[tree]
    best_value = 1e-300
    for action in range(len(logits)):
        if logits[action] > -math.inf:
            best_value = max(best_value, _action_value(forest, tree, number, action))
    highest = -math.inf
    for action in range(len(logits)):
        share_of_best = _action_value(forest, tree, number, action) / best_value
        chances[action] = PRIOR_WEIGHT * logits[action] + min(1.0, share_of_best) / TEMPERATURE
        highest = max(highest, chances[action])
    total = 0.0
    for action in range(len(logits)):
        chances[action] = math.exp(chances[action] - highest)
        total += chances[action]
    value = 0.0
    for action in range(len(logits)):
        chances[action] /= total
        value += chances[action] * _action_value(forest, tree, number, action)
    return value


@inline
def _select(forest: Forest, tree: int, number: int) -> int:
    """Return the action whose visits lag furthest behind its improved chance. At the root, untried ones come first."""
    _improve(forest, tree, number)
    chosen = WAIT
    largest_lag = -math.inf
    for action in range(forest.masks.shape[1]):
        if forest.logits[tree, number, action] == -math.inf:
            continue
        child = forest.children[tree, number, action]
        visits = 0 if child == NONE else forest.nodes[tree, child].visits
        wanted = forest.chances[tree, action]
        if number == ROOT:
            wanted = (1 - EVEN_SHARE) * wanted + (1 if child == NONE else 0)
        lag = wanted - visits / forest.nodes[tree, number].visits
        if lag > largest_lag:
            chosen = action
            largest_lag = lag
    return chosen


@inline
def _back_up(forest: Forest, tree: int, value: float) -> None:
    """Give the leaf its value, and work those of its ancestors out again."""
    leaf = forest.nodes[tree, forest.growth[tree].leaf]
    leaf.first_value = value
    leaf.value = value
    leaf.visits += 1
    number = leaf.parent
    while number != NONE:
        node = forest.nodes[tree, number]
        node.visits += 1
        node.value = _improve(forest, tree, number)
        number = node.parent


@inline
def _is_over(state: State, forest: Forest, tree: int) -> bool:
    return bool(state.clock[0].outcome != RUNNING or state.clock[0].now >= forest.growth[tree].until)


@inner
def _best_case(rulebook: Rulebook, state: State, forest: Forest, tree: int, discount: float) -> float:
    """Return the state's value if no further cost is added."""
    if rulebook.has_failed(state):
        return 0.0
    growth = forest.growth[tree]
    exponent = min(LARGEST_EXPONENT, (growth.root_cost - _cost(rulebook, state)) / growth.scale)
    return float(math.exp(exponent) * discount ** forest.nodes[tree, growth.leaf].depth)


@inline
def _next_leaf(rulebook: Rulebook, state: State, forest: Forest, tree: int, discount: float) -> None:
    """Run iterations until one reaches a state that the guide must judge, or none is left."""
    growth = forest.growth[tree]
    growth.in_rollout = False
    while forest.nodes[tree, ROOT].visits <= growth.iterations:
        copy_state(forest.memory[tree], forest.roots[tree])
        number = ROOT
        while forest.nodes[tree, number].visits and not forest.nodes[tree, number].is_end:
            action = _select(forest, tree, number)
            act(rulebook, state, action)
            if forest.children[tree, number, action] == NONE:
                forest.children[tree, number, action] = _add_node(forest, tree, number)
            number = forest.children[tree, number, action]
        growth.leaf = number
        if not _is_over(state, forest, tree):
            _ask_guide(state, forest, tree)
            return
        forest.nodes[tree, number].is_end = True
        _back_up(forest, tree, _best_case(rulebook, state, forest, tree, discount))
    _improve(forest, tree, ROOT)
    forest.turns[tree] = NONE


@inline
def _favourite(logits: Array, mask: Array) -> int:
    chosen = WAIT
    for action in range(len(mask)):
        if mask[action] and logits[action] > logits[chosen]:
            chosen = action
    return chosen


@inline
def _shares_rollout(forest: Forest, tree: int, number: int) -> bool:
    """Tell whether the node follows the guide's own choice, so that its parent's rollout has passed through it."""
    parent = forest.nodes[tree, number].parent
    return bool(parent != NONE and forest.children[tree, parent, forest.nodes[tree, parent].favourite] == number)


@inline
def _judge(forest: Forest, tree: int, logits: Array, value: float) -> bool:
    """Take the guide's word on a new leaf. Return False if the leaf's value must come from a rollout."""
    number = forest.growth[tree].leaf
    leaf = forest.nodes[tree, number]
    leaf.favourite = _favourite(logits, forest.masks[tree])
    for action in range(len(logits)):
        forest.logits[tree, number, action] = logits[action] if forest.masks[tree, action] else -math.inf
    if not math.isnan(value):
        _back_up(forest, tree, value)
    elif _shares_rollout(forest, tree, number):
        _back_up(forest, tree, forest.nodes[tree, leaf.parent].first_value)
    else:
        return False
    return True


@inline
def _roll_on(rulebook: Rulebook, state: State, forest: Forest, tree: int, logits: Array) -> bool:
    """Make the guide's next decision of a rollout. Return whether that has ended it, and so given the leaf a value."""
    growth = forest.growth[tree]
    growth.in_rollout = True
    act(rulebook, state, _favourite(logits, forest.masks[tree]))
    if not _is_over(state, forest, tree):
        _ask_guide(state, forest, tree)
        return False
    if growth.leaf == ROOT and not rulebook.has_failed(state):
        growth.scale = abs(_cost(rulebook, state) - growth.root_cost) + MIN_SCALE
    _back_up(forest, tree, _best_case(rulebook, state, forest, tree, 1.0))
    return True


@kernel
def plant(rulebook: Rulebook, scratch: Array, forest: Forest, tree: int, root: Array, until: int) -> None:
    """Begin a search from the state `root`, which looks no further than the tick `until`."""
    copy_state(forest.roots[tree], root)
    state = open_state(rulebook, forest.roots[tree], scratch)
    clock = state.clock[0]
    clock.seed = scramble(clock.stream, clock.now + clock.moves)  # or the search would know the breakdowns to come
    clock.stream = clock.seed
    rulebook.cut_short(state, until)
    copy_state(forest.memory[tree], forest.roots[tree])
    growth = forest.growth[tree]
    growth.nodes = 0
    growth.leaf = _add_node(forest, tree, NONE)
    growth.in_rollout = False
    growth.iterations = forest.nodes.shape[1] - 1
    growth.until = until
    growth.root_cost = _cost(rulebook, state)
    growth.scale = COST_SCALE
    _ask_guide(state, forest, tree)


@kernel
def grow(
    rulebook: Rulebook, scratch: Array, forest: Forest, trees: Array, logits: Array, values: Array, discount: float
) -> None:
    """Give `trees[k]` the guide's `logits[k]` and `values[k]`, and run it on to its next question. NaN is no value."""
    for row, tree in enumerate(trees):
        state = open_state(rulebook, forest.memory[tree], scratch)
        has_value = False
        if not forest.growth[tree].in_rollout:
            value = values[row] * _best_case(rulebook, state, forest, tree, discount)
            has_value = _judge(forest, tree, logits[row], value)
        if has_value or _roll_on(rulebook, state, forest, tree, logits[row]):
            _next_leaf(rulebook, state, forest, tree, discount)
