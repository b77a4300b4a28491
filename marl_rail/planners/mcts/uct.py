"""Monte Carlo tree search with UCT (Kocsis and Szepesvári, 2006).

Each node is one train's decision, and the most visited child of the root is the answer. The search is open-loop: the
tree holds actions and no states, so each iteration meets disturbances of its own.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.planners.episode_policy import EpisodePolicy
from marl_rail.planners.mcts.options import MCTSDefaults, MCTSOptions
from marl_rail.planners.rules import RULES, greedy_action, random_action
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.decisions import act
from marl_rail.sim.forecast import total_forecast
from marl_rail.sim.rng import draw_delay, scramble, uniform
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import RUNNING, WAIT, State, copy_state, open_state, state_words
from marl_rail.sim.tables import CERTAIN, NEVER, Array

MAX_NODES = 200_000
MAX_PERSISTENCE = 1_000_000  # iterations that one decision may spend on finding any way to finish
ITERATIONS_BETWEEN_CLOCK_READINGS = 2  # the fewest that compare going with waiting
ROOT = 0

NODE = np.dtype(
    [("parent", np.int64), ("visits", np.int64), ("solved", np.int64), ("cost", np.float64), ("min_cost", np.float64)],
    align=True,
)
TREE_STATS = np.dtype([("nodes", np.int64), ("best", np.float64), ("worst", np.float64)], align=True)


class UCTParams(NamedTuple):
    """The options in the form in which the kernel reads them."""

    exploration: float
    optimism: float
    randomness: float
    max_hold: int  # the most ticks for which a rollout makes a train wait


class Tree(NamedTuple):
    """The search tree lives in arrays that are allocated once for an episode."""

    stats: Array  # [1] TREE_STATS: the nodes in use, and the range of the costs seen
    nodes: Array  # NODE: `cost` is the sum over the solved rollouts, and `min_cost` their minimum
    children: Array  # [node, action] -> node or NONE
    memory: Array  # the state that an iteration plays in


def _new_tree(rulebook: Rulebook) -> Tree:
    return Tree(
        stats=np.zeros(1, TREE_STATS),
        nodes=np.empty(MAX_NODES, NODE),
        children=np.empty((MAX_NODES, rulebook.rules[0]["actions"]), np.int64),
        memory=np.zeros(state_words(rulebook), np.int64),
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
def _select(rulebook: Rulebook, state: State, tree: Tree, node_id: int, params: UCTParams) -> int:
    """Return the allowed action with the highest UCB1 score. Untried ones come first, and waiting last."""
    chosen = WAIT
    highest = -1.0
    for rank in range(1, rulebook.rules[0].actions + 1):
        action = rank % rulebook.rules[0].actions
        if action == WAIT or state.clock[0].allowed >> action & 1:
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
def _run_iterations(
    rulebook: Rulebook, root: Array, scratch: Array, tree: Tree, iterations: int, params: UCTParams, until: int
) -> None:
    """Run iterations of selection, expansion, rollout and backpropagation. Rollouts stop at the tick `until`."""
    if not tree.stats[0].nodes:
        tree.stats[0].best = math.inf
        tree.stats[0].worst = -math.inf
        _add_node(tree, NONE)
    state = open_state(rulebook, tree.memory, scratch)
    clock = state.clock[0]
    for _ in range(iterations):
        copy_state(tree.memory, root)
        # A new seed, or the search would know the breakdowns to come.
        clock.seed = scramble(scramble(clock.stream, clock.now + clock.moves), tree.nodes[ROOT].visits)
        clock.stream = clock.seed
        leaf = ROOT
        in_tree = True
        rulebook.cut_short(state, until)
        # Nearly greedy rollouts find the fast solutions, and nearly random ones the rare ones.
        randomness = params.randomness * uniform(clock) ** 2
        started = clock.now
        while clock.outcome == RUNNING and clock.now < until:
            if in_tree:
                action = _select(rulebook, state, tree, leaf, params)
                in_tree = tree.children[leaf, action] != NONE
                if not in_tree and tree.stats[0].nodes < len(tree.nodes):
                    tree.children[leaf, action] = _add_node(tree, leaf)
                if tree.children[leaf, action] != NONE:
                    leaf = tree.children[leaf, action]
            else:
                action = _rollout_action(rulebook, state, randomness, clock.now - started, params.max_hold)
            act(rulebook, state, action)
        _backpropagate(tree, leaf, not rulebook.has_failed(state), _rollout_cost(rulebook, state))


def _robust_child(tree: Tree) -> tuple[int, bool]:
    """Return the most visited action, and whether a rollout through it finished.

    Ties go to the cheaper, then to moving.
    """
    ranks = []
    for action, child in enumerate(tree.children[ROOT].tolist()):
        if child != NONE:
            _, visits, solved, _, min_cost = tree.nodes[child].item()
            ranks.append((visits, -round(min_cost, 9), action, solved))
    _, _, action, solved = max(ranks)
    return action, solved > 0


@dataclass(frozen=True)
class MCTS(EpisodePolicy):
    """Monte Carlo tree search chooses each action by playing on from copies of the episode."""

    options: MCTSOptions
    defaults_on: Callable[[Railway], MCTSDefaults]
    seconds: float | None = None  # for each episode, unless the options give a budget for each decision

    def options_on(self, railway: Railway) -> MCTSOptions:
        """Return the options that were given, with the railway's defaults in place of each None."""
        return self.options.completed(self.defaults_on(railway).options)

    def masked(self, railway: Railway, asked: bool) -> bool:
        return super().masked(railway, asked) or bool(self.options_on(railway).safety)

    def settings(self, railway: Railway) -> dict[str, Any]:
        options = self.options_on(railway)
        seconds = self._episode_seconds(railway)
        timed = options.seconds is not None or seconds is not None
        return asdict(replace(options, iterations=None) if timed else options) | {"episode_seconds": seconds}

    def _episode_seconds(self, railway: Railway) -> float | None:
        if self.options.budgeted:
            return None
        return self.defaults_on(railway).seconds if self.seconds is None else self.seconds

    def decide(self, simulation: Simulation) -> int:
        """Search for the default number of iterations, since there is no episode to spread the time over."""
        return next(self._actions(simulation, _new_tree(simulation.rulebook), threading.Event(), None))

    def visits(self, simulation: Simulation) -> Array:
        """Search as `decide` does, and return how many iterations began with each action."""
        tree = _new_tree(simulation.rulebook)
        next(self._actions(simulation, tree, threading.Event(), None))
        children = tree.children[ROOT]
        return np.where(children == NONE, 0, tree.nodes["visits"][children])

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        seconds = self._episode_seconds(simulation.railway)
        if seconds is not None:  # compile, off the clock
            twin = simulation.copy(seed=0)
            RULES["greedy"].decide(twin)
            twin.act(MCTS(replace(self.options, iterations=1, horizon=1), self.defaults_on).decide(twin))
        for action in self._actions(simulation, _new_tree(simulation.rulebook), stop, seconds):
            simulation.act(action)

    def _actions(
        self, simulation: Simulation, tree: Tree, stop: threading.Event, seconds: float | None
    ) -> Iterator[int]:
        """Yield an action for each state in which the caller leaves the simulation."""
        options = self.options_on(simulation.railway)
        rulebook = simulation.rulebook
        max_journey = int(rulebook.distance[rulebook.distance < NEVER].max(initial=0))
        params = UCTParams(
            float(options.exploration), float(options.optimism), float(options.randomness or 0), 2 * max_journey
        )
        found_solution = True
        started = time.perf_counter()
        while not (simulation.done or stop.is_set()):
            tree.stats["nodes"] = 0
            now = time.perf_counter()
            deadline = None if options.seconds is None else now + options.seconds
            cap = math.inf
            if seconds is not None:
                share = rulebook.reader.share_done(simulation.state)
                cap = started + seconds * (1 if share is None else share)
                deadline = None if share is None else cap
            if now >= cap:  # an earlier decision has used this one's time
                yield RULES["greedy"].decide(simulation)
                continue
            # Where persisting has just failed, the episode is most likely lost.
            limit = MAX_PERSISTENCE if options.persist and found_solution else 0
            while True:
                _spend_budget(simulation, tree, options, params, deadline)
                action, found_solution = _robust_child(tree)
                if found_solution or stop.is_set() or tree.nodes[ROOT]["visits"] >= limit or time.perf_counter() >= cap:
                    break
            yield action


def _spend_budget(
    simulation: Simulation, tree: Tree, options: MCTSOptions, params: UCTParams, deadline: float | None
) -> None:
    """Grow the tree until the deadline, or by `options.iterations` if there is none."""
    iterations = (options.iterations or 0) if deadline is None else ITERATIONS_BETWEEN_CLOCK_READINGS
    until = NEVER if options.horizon is None else simulation.now + options.horizon
    root = simulation.known_memory()
    while True:
        _run_iterations(simulation.rulebook, root, simulation.scratch, tree, iterations, params, until)
        if deadline is None or time.perf_counter() >= deadline:
            return
