"""This Monte Carlo tree search is UCT. Each node is one train's decision, and the most visited child is the answer."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.planners.mcts.options import MCTSOptions, Usual
from marl_rail.planners.policy import Policy
from marl_rail.planners.rules import RULES, greedy_action, random_action
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.decisions import act
from marl_rail.sim.forecast import total_forecast
from marl_rail.sim.rng import mishap, scramble, uniform
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import RUNNING, WAIT, State, copy_state, open_state, state_words
from marl_rail.sim.tables import CERTAIN, NEVER, Array

MAX_NODES = 200_000
MAX_PERSISTENCE = 1_000_000  # iterations that one decision may spend on finding any way to finish
ITERATIONS_BETWEEN_CLOCK_READINGS = 2  # the fewest that compare going with waiting
ROOT = 0

NODE = np.dtype(
    [("parent", np.int64), ("visits", np.int64), ("solved", np.int64), ("cost", np.float64), ("least", np.float64)],
    align=True,
)
TALLY = np.dtype([("nodes", np.int64), ("best", np.float64), ("worst", np.float64)], align=True)


class Dials(NamedTuple):
    """These are the options in the form in which the kernel reads them."""

    exploration: float
    optimism: float
    randomness: float
    longest_hold: int


class Tree(NamedTuple):
    """The search tree lives in arrays that are allocated once for an episode."""

    tally: Array  # [1] TALLY: the nodes in use, and the range of the costs seen
    nodes: Array  # NODE: `cost` is the sum over the solved rollouts, and `least` their minimum
    children: Array  # [node, action] -> node or NONE
    memory: Array  # the state that an iteration plays in


def _new_tree(rulebook: Rulebook) -> Tree:
    return Tree(
        tally=np.zeros(1, TALLY),
        nodes=np.empty(MAX_NODES, NODE),
        children=np.empty((MAX_NODES, rulebook.rules[0]["actions"]), np.int64),
        memory=np.zeros(state_words(rulebook), np.int64),
    )


@inline
def _add_node(tree: Tree, parent: int) -> int:
    number = int(tree.tally[0].nodes)
    tree.tally[0].nodes += 1
    node = tree.nodes[number]
    node.parent = parent
    node.visits = 0
    node.solved = 0
    node.cost = 0.0
    node.least = math.inf
    for action in range(tree.children.shape[1]):
        tree.children[number, action] = NONE
    return number


@inline
def _value(tree: Tree, number: int, optimism: float) -> float:
    """Return a node's value. As in the paper, failure earns nothing, finishing half, and speed the other half."""
    node = tree.nodes[number]
    tally = tree.tally[0]
    if not node.solved:
        return 0.0
    spread = max(tally.worst - tally.best, 1e-9)
    mean = node.solved / node.visits * (0.5 + 0.5 * (tally.worst - node.cost / node.solved) / spread)
    best = 0.5 + 0.5 * (tally.worst - node.least) / spread
    return float((1 - optimism) * mean + optimism * best)


@inline
def _select(rulebook: Rulebook, state: State, tree: Tree, number: int, dials: Dials) -> int:
    """Return the allowed action with the highest upper confidence bound. Untried ones come first, and waiting last."""
    chosen = WAIT
    highest = -1.0
    for rank in range(1, rulebook.rules[0].actions + 1):
        action = rank % rulebook.rules[0].actions
        if action == WAIT or state.clock[0].allowed >> action & 1:
            child = tree.children[number, action]
            if child == NONE:
                return int(action)
            doubt = math.sqrt(2 * math.log(tree.nodes[number].visits) / tree.nodes[child].visits)
            bound = _value(tree, child, dials.optimism) + 2 * dials.exploration * doubt
            if bound > highest:
                chosen = action
                highest = bound
    return chosen


@inline
def _rollout_action(rulebook: Rulebook, state: State, randomness: float, elapsed: int, longest_hold: int) -> int:
    """Choose an action below the tree.

    Some trains are held for a random time, since coin tosses alone would hardly ever let several others pass.
    """
    clock = state.clock[0]
    held_for = mishap(scramble(clock.seed, -2 - clock.turn), int(randomness * CERTAIN / 2), 0, longest_hold)
    if elapsed < held_for:
        return WAIT
    return random_action(rulebook, state) if uniform(clock) < randomness / 2 else greedy_action(rulebook, state)


@inline
def _cost(rulebook: Rulebook, state: State) -> float:
    return float(total_forecast(rulebook, state) / rulebook.rules[0].departures + rulebook.shared_cost(state))


@inline
def _back_up(tree: Tree, leaf: int, solved: bool, cost: float) -> None:
    """Count a rollout in the leaf and in all its ancestors."""
    tally = tree.tally[0]
    number = leaf
    if solved:
        tally.best = min(tally.best, cost)
        tally.worst = max(tally.worst, cost)
    while number != NONE:
        node = tree.nodes[number]
        node.visits += 1
        if solved:
            node.solved = node.solved + 1
            node.cost = node.cost + cost
            node.least = min(node.least, cost)
        number = node.parent


@kernel
def _grow(
    rulebook: Rulebook, root: Array, scratch: Array, tree: Tree, iterations: int, dials: Dials, until: int
) -> None:
    """Run more iterations. The tree holds actions, not states, so each one meets its own disturbances."""
    if not tree.tally[0].nodes:
        tree.tally[0].best = math.inf
        tree.tally[0].worst = -math.inf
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
        # Nearly greedy rollouts find the fast solutions, and wild ones the rare ones.
        randomness = dials.randomness * uniform(clock) ** 2
        started = clock.now
        while clock.outcome == RUNNING and clock.now < until:
            if in_tree:
                action = _select(rulebook, state, tree, leaf, dials)
                in_tree = tree.children[leaf, action] != NONE
                if not in_tree and tree.tally[0].nodes < len(tree.nodes):
                    tree.children[leaf, action] = _add_node(tree, leaf)
                if tree.children[leaf, action] != NONE:
                    leaf = tree.children[leaf, action]
            else:
                action = _rollout_action(rulebook, state, randomness, clock.now - started, dials.longest_hold)
            act(rulebook, state, action)
        _back_up(tree, leaf, not rulebook.has_failed(state), _cost(rulebook, state))


def _robust_child(tree: Tree) -> tuple[int, bool]:
    """Return the most visited action, and whether a rollout through it finished.

    Ties go to the cheaper, then to moving.
    """
    ranks = []
    for action, child in enumerate(tree.children[ROOT].tolist()):
        if child != NONE:
            _, visits, solved, _, least = tree.nodes[child].item()
            ranks.append((visits, -round(least, 9), action, solved))
    _, _, action, solved = max(ranks)
    return action, solved > 0


@dataclass(frozen=True)
class MCTS(Policy):
    """Monte Carlo tree search chooses each action by playing on from copies of the episode."""

    options: MCTSOptions
    usual_on: Callable[[Railway], Usual]
    seconds: float | None = None  # for each episode, unless the options give a budget for each decision

    def options_on(self, railway: Railway) -> MCTSOptions:
        """Return the options that were given, with the railway's usual ones in place of each None."""
        return self.options.completed(self.usual_on(railway).options)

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
        return self.usual_on(railway).seconds if self.seconds is None else self.seconds

    def decide(self, simulation: Simulation) -> int:
        """Search for the usual iterations, since there is no episode to spread the time over."""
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
            twin.act(MCTS(replace(self.options, iterations=1, horizon=1), self.usual_on).decide(twin))
        for action in self._actions(simulation, _new_tree(simulation.rulebook), stop, seconds):
            simulation.act(action)

    def _actions(
        self, simulation: Simulation, tree: Tree, stop: threading.Event, seconds: float | None
    ) -> Iterator[int]:
        """Yield an action for each state in which the caller leaves the simulation."""
        options = self.options_on(simulation.railway)
        rulebook = simulation.rulebook
        longest_journey = int(rulebook.distance[rulebook.distance < NEVER].max(initial=0))
        dials = Dials(
            float(options.exploration), float(options.optimism), float(options.randomness or 0), 2 * longest_journey
        )
        hopeful = True
        started = time.perf_counter()
        while not (simulation.done or stop.is_set()):
            tree.tally["nodes"] = 0
            now = time.perf_counter()
            deadline = None if options.seconds is None else now + options.seconds
            cap = math.inf
            if seconds is not None:
                share = rulebook.share_done(simulation.state)
                cap = started + seconds * (1 if share is None else share)
                deadline = None if share is None else cap
            if now >= cap:  # an earlier decision has used this one's time
                yield RULES["greedy"].decide(simulation)
                continue
            # Where persisting has just failed, the episode is most likely lost.
            limit = MAX_PERSISTENCE if options.persist and hopeful else 0
            while True:
                _spend_budget(simulation, tree, options, dials, deadline)
                action, hopeful = _robust_child(tree)
                if hopeful or stop.is_set() or tree.nodes[ROOT]["visits"] >= limit or time.perf_counter() >= cap:
                    break
            yield action


def _spend_budget(
    simulation: Simulation, tree: Tree, options: MCTSOptions, dials: Dials, deadline: float | None
) -> None:
    iterations = (options.iterations or 0) if deadline is None else ITERATIONS_BETWEEN_CLOCK_READINGS
    until = NEVER if options.horizon is None else simulation.now + options.horizon
    while True:
        _grow(simulation.rulebook, simulation.memory, simulation.scratch, tree, iterations, dials, until)
        if deadline is None or time.perf_counter() >= deadline:
            return
