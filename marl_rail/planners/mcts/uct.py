"""Monte Carlo tree search with UCT (Kocsis and Szepesvári, 2006).

Each node is one train's decision, and the most visited child of the root is the answer. The search is open-loop: the
tree holds actions and no states, so each iteration meets disturbances of its own.

Under precedence all iterations of a decision meet the same future, without further breakdowns, since the noise of
sampling them would hide the differences between the actions. The answer is then the child with the cheapest rollout.
"""

import math
from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.planners.rules import greedy_action, random_action
from marl_rail.railway.model import NONE
from marl_rail.sim.action_spaces import ActionSpace
from marl_rail.sim.forecast import total_forecast
from marl_rail.sim.rng import draw_delay, scramble, uniform
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import RUNNING, WAIT, State, copy_state, open_state, state_words
from marl_rail.sim.tables import CERTAIN, Array, Record

MAX_NODES = 200_000

NODE = np.dtype(
    [("parent", np.int64), ("visits", np.int64), ("solved", np.int64), ("cost", np.float64), ("min_cost", np.float64)],
    align=True,
)
TREE_STATS = np.dtype(
    [("root", np.int64), ("nodes", np.int64), ("best", np.float64), ("worst", np.float64)], align=True
)


class UCTParams(NamedTuple):
    """The options in the form in which the kernel reads them."""

    exploration: float
    optimism: float
    randomness: float
    max_hold: int  # the most ticks for which a rollout makes a train wait


class Tree(NamedTuple):
    """The search tree lives in arrays that are allocated once for an episode."""

    stats: Array  # [1] TREE_STATS: the root, the nodes in use, and the range of the costs seen
    nodes: Array  # NODE: `cost` is the sum over the solved rollouts, and `min_cost` their minimum
    children: Array  # [node, action] -> node or NONE
    memory: Array  # the state that an iteration plays in


def new_tree(simulation: Simulation) -> Tree:
    """Return an empty tree for the simulation's actions."""
    return Tree(
        stats=np.zeros(1, TREE_STATS),
        nodes=np.empty(MAX_NODES, NODE),
        children=np.empty((MAX_NODES, simulation.actions), np.int64),
        memory=np.zeros(state_words(simulation.rulebook), np.int64),
    )


@inline
def _add_node(tree: Tree, parent: int) -> int:
    node_id = int(tree.stats[0].nodes)
    tree.stats[0].nodes += 1
    node = tree.nodes[node_id]
    node.parent = parent
    node.visits = 0
    node.solved = 0
    node.cost = 0.0
    node.min_cost = math.inf
    for action in range(tree.children.shape[1]):
        tree.children[node_id, action] = NONE
    return node_id


@inline
def _normalised_value(tree: Tree, node_id: int, optimism: float) -> float:
    """Return a node's value. As in Lövétei et al., failure earns 0, finishing a half, and speed the other half.

    `optimism` mixes the mean of the node's rollouts with the best of them.
    """
    node = tree.nodes[node_id]
    stats = tree.stats[0]
    if not node.solved:
        return 0.0
    cost_range = max(stats.worst - stats.best, 1e-9)
    mean = node.solved / node.visits * (0.5 + 0.5 * (stats.worst - node.cost / node.solved) / cost_range)
    best = 0.5 + 0.5 * (stats.worst - node.min_cost) / cost_range
    return float((1 - optimism) * mean + optimism * best)


@inline
def _select(rulebook: Rulebook, space: ActionSpace, state: State, tree: Tree, node_id: int, params: UCTParams) -> int:
    """Return the allowed action with the highest UCB1 score. Untried ones come first, and waiting last.

    Under precedence, the very first is that of the rollout rule, and giving way comes before another way.
    """
    actions = tree.children.shape[1]
    first = 1
    if space.further_actions:
        greedy = greedy_action(rulebook, state)
        if tree.children[node_id, greedy] == NONE:
            return greedy
        first = rulebook.rules[0].actions
    chosen = WAIT
    highest = -1.0
    for rank in range(first, first + actions):
        action = rank % actions
        if space.allows(rulebook, state, action):
            child = tree.children[node_id, action]
            if child == NONE:
                return int(action)
            exploration_bonus = math.sqrt(2 * math.log(tree.nodes[node_id].visits) / tree.nodes[child].visits)
            bound = _normalised_value(tree, child, params.optimism) + 2 * params.exploration * exploration_bonus
            if bound > highest:
                chosen = action
                highest = bound
    return chosen


@inline
def _rollout_action(rulebook: Rulebook, state: State, randomness: float, elapsed: int, max_hold: int) -> int:
    """The rollout policy: choose an action below the tree.

    Some trains are held for a random time, since coin tosses alone would hardly ever let several others pass.
    """
    clock = state.clock[0]
    held_for = draw_delay(scramble(clock.seed, -2 - clock.turn), int(randomness * CERTAIN / 2), 0, max_hold)
    if elapsed < held_for:
        return WAIT
    return random_action(rulebook, state) if uniform(clock) < randomness / 2 else greedy_action(rulebook, state)


@inline
def _rollout_cost(rulebook: Rulebook, state: State) -> float:
    """Return the forecast mean delay, plus the cost that all trains share, such as the makespan."""
    return float(total_forecast(rulebook, state) / rulebook.rules[0].departures + rulebook.shared_cost(state))


@inline
def _backpropagate(tree: Tree, leaf: int, solved: bool, cost: float) -> None:
    """Count a rollout in the leaf and in all its ancestors."""
    stats = tree.stats[0]
    node_id = leaf
    if solved:
        stats.best = min(stats.best, cost)
        stats.worst = max(stats.worst, cost)
    while node_id != NONE:
        node = tree.nodes[node_id]
        node.visits += 1
        if solved:
            node.solved = node.solved + 1
            node.cost = node.cost + cost
            node.min_cost = min(node.min_cost, cost)
        node_id = node.parent


@kernel
def run_iterations(
    rulebook: Rulebook,
    space: ActionSpace,
    root: Array,
    scratch: Array,
    tree: Tree,
    iterations: int,
    params: UCTParams,
    until: int,
) -> None:
    """Run iterations of selection, expansion, rollout and backpropagation. Rollouts stop at the tick `until`."""
    if not tree.stats[0].nodes:
        tree.stats[0].best = math.inf
        tree.stats[0].worst = -math.inf
        tree.stats[0].root = _add_node(tree, NONE)
    state = open_state(rulebook, tree.memory, scratch)
    clock = state.clock[0]
    for _ in range(iterations):
        copy_state(tree.memory, root)
        leaf = tree.stats[0].root
        # A new seed, or the search would know the breakdowns to come.
        future = 0 if space.further_actions else tree.nodes[leaf].visits
        clock.seed = scramble(scramble(clock.stream, clock.now + clock.moves), future)
        clock.stream = scramble(clock.seed, tree.nodes[leaf].visits) if space.further_actions else clock.seed
        in_tree = True
        rulebook.cut_short(state, until)
        # Nearly greedy rollouts find the fast solutions, and nearly random ones the rare ones.
        randomness = params.randomness * uniform(clock) ** 2
        started = clock.now
        while clock.outcome == RUNNING and clock.now < until:
            if in_tree:
                action = _select(rulebook, space, state, tree, leaf, params)
                in_tree = tree.children[leaf, action] != NONE
                if not in_tree and tree.stats[0].nodes < len(tree.nodes):
                    tree.children[leaf, action] = _add_node(tree, leaf)
                if tree.children[leaf, action] != NONE:
                    leaf = tree.children[leaf, action]
                space.start_rollout(rulebook, state, action)
                if in_tree:
                    space.run_to_choice(rulebook, state)
            else:
                action = _rollout_action(rulebook, state, randomness, clock.now - started, params.max_hold)
                space.continue_rollout(rulebook, state, action)
        _backpropagate(tree, leaf, not rulebook.has_failed(state), _rollout_cost(rulebook, state))


def root_children(tree: Tree) -> list[tuple[int, Record]]:
    """Return each action that has been tried at the root, with its node."""
    if not tree.stats["nodes"][0]:
        return []
    children = tree.children[tree.stats["root"][0]].tolist()
    return [(action, tree.nodes[child]) for action, child in enumerate(children) if child != NONE]


def robust_child(tree: Tree) -> tuple[int, Record]:
    """Return the most visited action with its node. Ties go to the cheaper, then to moving."""
    return max(root_children(tree), key=lambda each: (each[1]["visits"], -round(each[1]["min_cost"], 9), each[0]))


def cheapest_child(tree: Tree, greedy: int) -> tuple[int, Record]:
    """Return the action with the cheapest rollout, with its node. Ties go to the action `greedy`."""
    return min(root_children(tree), key=lambda each: (round(each[1]["min_cost"], 9), each[0] != greedy))


def keep_subtree(tree: Tree, action: int) -> None:
    """Make the action's child the root. The tree is emptied if nothing below that child is known, or if it is full."""
    stats = tree.stats[0]
    child = tree.children[stats["root"], action] if stats["nodes"] else NONE
    if child == NONE or tree.children[child].max() == NONE or stats["nodes"] == MAX_NODES:
        stats["nodes"] = 0
    else:
        stats["root"] = child
        tree.nodes["parent"][child] = NONE
