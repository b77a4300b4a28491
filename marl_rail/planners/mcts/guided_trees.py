"""The trees of guided searches grow side by side, so that the guide can evaluate a state of each in one batch.

A state's value is its probability of finishing, times exp(-cost that is still to be added / scale).

Selection takes one part of Gumbel MuZero (Danihelka et al., 2022), its deterministic rule for inner nodes: the values
of the actions improve the prior policy, and the visits keep in step with that improved policy. The root uses the same
rule. There is no Gumbel noise and no sequential halving.
"""

import math
from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, inner, kernel
from marl_rail.railway.model import NONE
from marl_rail.sim.action_spaces import ActionSpace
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
MAX_EXPONENT = 20.0

NODE = np.dtype(
    [
        *((name, np.int64) for name in ("parent", "depth", "visits", "greedy_action", "is_end")),
        ("prior_value", np.float64),
        ("value", np.float64),
    ]
)
PROGRESS = np.dtype(
    [
        *((name, np.int64) for name in ("nodes", "leaf", "in_rollout", "iterations", "until")),
        ("root_cost", np.float64),
        ("scale", np.float64),
    ]
)


class GuidedTrees(NamedTuple):
    """Each array has a row for each tree. All trees are on one layout."""

    progress: Array  # PROGRESS
    nodes: Array  # [tree, node] NODE: `greedy_action` is the guide's own choice, and values count from the root's cost
    children: Array  # [tree, node, action] -> node or NONE
    logits: Array  # [tree, node, action], minus infinity where the action is not allowed
    roots: Array  # the state at the root
    memory: Array  # the state that the guide is to evaluate next
    turns: Array  # the train that decides in it, or NONE once the search is over
    masks: Array
    probs: Array  # [tree, action] the improved policy at the last node visited, and in the end at the root


def new_trees(rulebook: Rulebook, actions: int, count: int, iterations: int) -> GuidedTrees:
    """Return room for so many searches, none of which has begun."""
    nodes = iterations + 1
    return GuidedTrees(
        progress=np.zeros(count, PROGRESS),
        nodes=np.zeros((count, nodes), NODE),
        children=np.zeros((count, nodes, actions), np.int64),
        logits=np.zeros((count, nodes, actions)),
        roots=np.zeros((count, state_words(rulebook)), np.int64),
        memory=np.zeros((count, state_words(rulebook)), np.int64),
        turns=np.full(count, NONE),
        masks=np.zeros((count, actions), np.int8),
        probs=np.zeros((count, actions)),
    )


@inline
def _cost(rulebook: Rulebook, state: State) -> float:
    mean_delay = total_forecast(rulebook, state) / rulebook.rules[0].departures
    return float(DELAY_WEIGHT * mean_delay + rulebook.shared_cost(state))


@inline
def _add_node(trees: GuidedTrees, tree: int, parent: int) -> int:
    node_id = int(trees.progress[tree].nodes)
    trees.progress[tree].nodes += 1
    node = trees.nodes[tree, node_id]
    node.parent = parent
    node.depth = 0 if parent == NONE else trees.nodes[tree, parent].depth + 1
    node.visits = 0
    node.is_end = False
    for action in range(trees.masks.shape[1]):
        trees.children[tree, node_id, action] = NONE
    return node_id


@inline
def _request_evaluation(rulebook: Rulebook, space: ActionSpace, state: State, trees: GuidedTrees, tree: int) -> None:
    """Leave the state for the guide's next batch."""
    trees.turns[tree] = state.clock[0].turn
    for action in range(trees.masks.shape[1]):
        trees.masks[tree, action] = space.allows(rulebook, state, action)


@inline
def _action_value(trees: GuidedTrees, tree: int, node_id: int, action: int) -> float:
    """Return the value of the action's child. An action that is untried is taken to be as good as its state."""
    child = trees.children[tree, node_id, action]
    return float(trees.nodes[tree, node_id].prior_value if child == NONE else trees.nodes[tree, child].value)


@inner
def _improve_policy(trees: GuidedTrees, tree: int, node_id: int) -> float:
    """Write the node's improved policy to `probs`, and return its value under that."""
    logits = trees.logits[tree, node_id]
    probs = trees.probs[tree]
    best_value = 1e-300
    for action in range(len(logits)):
        if logits[action] > -math.inf:
            best_value = max(best_value, _action_value(trees, tree, node_id, action))
    highest = -math.inf
    for action in range(len(logits)):
        share_of_best = _action_value(trees, tree, node_id, action) / best_value
        probs[action] = PRIOR_WEIGHT * logits[action] + min(1.0, share_of_best) / TEMPERATURE
        highest = max(highest, probs[action])
    total = 0.0
    for action in range(len(logits)):
        probs[action] = math.exp(probs[action] - highest)
        total += probs[action]
    value = 0.0
    for action in range(len(logits)):
        probs[action] /= total
        value += probs[action] * _action_value(trees, tree, node_id, action)
    return value


@inline
def _select(trees: GuidedTrees, tree: int, node_id: int) -> int:
    """Return the action whose visits lag most behind the improved policy. At the root, untried ones come first."""
    _improve_policy(trees, tree, node_id)
    chosen = WAIT
    largest_lag = -math.inf
    for action in range(trees.masks.shape[1]):
        if trees.logits[tree, node_id, action] == -math.inf:
            continue
        child = trees.children[tree, node_id, action]
        visits = 0 if child == NONE else trees.nodes[tree, child].visits
        wanted = trees.probs[tree, action]
        if node_id == ROOT:
            wanted = (1 - EVEN_SHARE) * wanted + (1 if child == NONE else 0)
        lag = wanted - visits / trees.nodes[tree, node_id].visits
        if lag > largest_lag:
            chosen = action
            largest_lag = lag
    return chosen


@inline
def _backpropagate(trees: GuidedTrees, tree: int, value: float) -> None:
    """Give the leaf its value, and work those of its ancestors out again."""
    leaf = trees.nodes[tree, trees.progress[tree].leaf]
    leaf.prior_value = value
    leaf.value = value
    leaf.visits += 1
    node_id = leaf.parent
    while node_id != NONE:
        node = trees.nodes[tree, node_id]
        node.visits += 1
        node.value = _improve_policy(trees, tree, node_id)
        node_id = node.parent


@inline
def _is_over(state: State, trees: GuidedTrees, tree: int) -> bool:
    return bool(state.clock[0].outcome != RUNNING or state.clock[0].now >= trees.progress[tree].until)


@inner
def _best_case(rulebook: Rulebook, state: State, trees: GuidedTrees, tree: int, discount: float) -> float:
    """Return the state's value if no further cost is added."""
    if rulebook.has_failed(state):
        return 0.0
    progress = trees.progress[tree]
    exponent = min(MAX_EXPONENT, (progress.root_cost - _cost(rulebook, state)) / progress.scale)
    return float(math.exp(exponent) * discount ** trees.nodes[tree, progress.leaf].depth)


@inline
def _next_leaf(
    rulebook: Rulebook, space: ActionSpace, state: State, trees: GuidedTrees, tree: int, discount: float
) -> None:
    """Run iterations until one reaches a state that the guide must evaluate, or none is left."""
    progress = trees.progress[tree]
    progress.in_rollout = False
    while trees.nodes[tree, ROOT].visits <= progress.iterations:
        copy_state(trees.memory[tree], trees.roots[tree])
        node_id = ROOT
        while trees.nodes[tree, node_id].visits and not trees.nodes[tree, node_id].is_end:
            action = _select(trees, tree, node_id)
            space.act(rulebook, state, action)
            if trees.children[tree, node_id, action] == NONE:
                trees.children[tree, node_id, action] = _add_node(trees, tree, node_id)
            node_id = trees.children[tree, node_id, action]
        progress.leaf = node_id
        if not _is_over(state, trees, tree):
            _request_evaluation(rulebook, space, state, trees, tree)
            return
        trees.nodes[tree, node_id].is_end = True
        _backpropagate(trees, tree, _best_case(rulebook, state, trees, tree, discount))
    _improve_policy(trees, tree, ROOT)
    trees.turns[tree] = NONE


@inline
def _greedy_action(logits: Array, mask: Array) -> int:
    chosen = WAIT
    for action in range(len(mask)):
        if mask[action] and (logits[action] > logits[chosen] or not mask[chosen]):
            chosen = action
    return chosen


@inline
def _shares_rollout(trees: GuidedTrees, tree: int, node_id: int) -> bool:
    """Tell whether the node follows the guide's own choice, so that its parent's rollout has passed through it."""
    parent = trees.nodes[tree, node_id].parent
    return bool(parent != NONE and trees.children[tree, parent, trees.nodes[tree, parent].greedy_action] == node_id)


@inline
def _expand_leaf(trees: GuidedTrees, tree: int, logits: Array, value: float) -> bool:
    """Give a new leaf the guide's priors and value. Return False if the leaf's value must come from a rollout."""
    node_id = trees.progress[tree].leaf
    leaf = trees.nodes[tree, node_id]
    leaf.greedy_action = _greedy_action(logits, trees.masks[tree])
    for action in range(len(logits)):
        trees.logits[tree, node_id, action] = logits[action] if trees.masks[tree, action] else -math.inf
    if not math.isnan(value):
        _backpropagate(trees, tree, value)
    elif _shares_rollout(trees, tree, node_id):
        _backpropagate(trees, tree, trees.nodes[tree, leaf.parent].prior_value)
    else:
        return False
    return True


@inline
def _step_rollout(
    rulebook: Rulebook, space: ActionSpace, state: State, trees: GuidedTrees, tree: int, logits: Array
) -> bool:
    """Make the guide's next decision of a rollout. Return whether that has ended it, and so given the leaf a value."""
    progress = trees.progress[tree]
    progress.in_rollout = True
    space.act(rulebook, state, _greedy_action(logits, trees.masks[tree]))
    if not _is_over(state, trees, tree):
        _request_evaluation(rulebook, space, state, trees, tree)
        return False
    if progress.leaf == ROOT and not rulebook.has_failed(state):
        progress.scale = abs(_cost(rulebook, state) - progress.root_cost) + MIN_SCALE
    _backpropagate(trees, tree, _best_case(rulebook, state, trees, tree, 1.0))
    return True


@kernel
def begin_search(
    rulebook: Rulebook, space: ActionSpace, scratch: Array, trees: GuidedTrees, tree: int, root: Array, until: int
) -> None:
    """Begin a search from the state `root`, which looks no further than the tick `until`."""
    copy_state(trees.roots[tree], root)
    state = open_state(rulebook, trees.roots[tree], scratch)
    clock = state.clock[0]
    clock.seed = scramble(clock.stream, clock.now + clock.moves)  # or the search would know the breakdowns to come
    clock.stream = clock.seed
    rulebook.cut_short(state, until)
    copy_state(trees.memory[tree], trees.roots[tree])
    progress = trees.progress[tree]
    progress.nodes = 0
    progress.leaf = _add_node(trees, tree, NONE)
    progress.in_rollout = False
    progress.iterations = trees.nodes.shape[1] - 1
    progress.until = until
    progress.root_cost = _cost(rulebook, state)
    progress.scale = COST_SCALE
    _request_evaluation(rulebook, space, state, trees, tree)


@kernel
def continue_searches(
    rulebook: Rulebook,
    space: ActionSpace,
    scratch: Array,
    trees: GuidedTrees,
    tree_ids: Array,
    logits: Array,
    values: Array,
    discount: float,
) -> None:
    """Give `tree_ids[k]` the guide's `logits[k]` and `values[k]`, and run it to its next leaf. NaN is no value."""
    for row, tree in enumerate(tree_ids):
        state = open_state(rulebook, trees.memory[tree], scratch)
        has_value = False
        if not trees.progress[tree].in_rollout:
            value = values[row] * _best_case(rulebook, state, trees, tree, discount)
            has_value = _expand_leaf(trees, tree, logits[row], value)
        if has_value or _step_rollout(rulebook, space, state, trees, tree, logits[row]):
            _next_leaf(rulebook, space, state, trees, tree, discount)
