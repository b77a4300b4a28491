"""Monte Carlo tree search: UCT, one train's decision on each level, and the most visited child as the answer."""

import math
import threading
import time
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from marl_rail.errors import require_at_least, require_share, require_whole
from marl_rail.planners.policy import Policy
from marl_rail.planners.rules import greedy_action, random_action
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.chance import scramble, uniform
from marl_rail.sim.jit import inline, kernel
from marl_rail.sim.scores import forecast_delay
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import RUNNING, SOLVED, WAIT, State, copy_state, open_state, state_words
from marl_rail.sim.step import act
from marl_rail.sim.tables import NEVER, Array, Rail, rail_of

MOST_NODES = 200_000
MOST_EXTENSIONS = 200  # how many more budgets may be spent on finding any way to finish
ITERATIONS_BETWEEN_CLOCK_READINGS = 8
ROOT = 0

NODE = np.dtype([("parent", np.int64), ("visits", np.int64), ("solved", np.int64), ("cost", np.float64)], align=True)
TALLY = np.dtype([("nodes", np.int64), ("best", np.float64), ("worst", np.float64)], align=True)


@dataclass
class MCTSOptions:
    """None chooses by the kind of railway; docs/policies.md lists the values."""

    iterations: int | None = None  # for each decision
    seconds: float | None = None  # for each decision, in place of `iterations`
    exploration: float = 0.1  # the paper's C_p
    randomness: float | None = None  # share of a rollout's decisions that are random; the others are greedy
    horizon: int | None = None  # ticks after which a rollout stops and the delay is forecast
    safety: bool | None = None  # search and act under the safety mask

    def __post_init__(self) -> None:
        require_whole(1, 10**9, iterations=self.iterations, horizon=self.horizon)
        require_at_least(0, seconds=self.seconds, exploration=self.exploration)
        require_share(randomness=self.randomness or 0)

    def settled(self, railway: Railway) -> "MCTSOptions":
        if railway.timetabled:
            # Random rollouts on a busy line all deadlock, and whole ones take too long.
            iterations = min(200, max(8, 100_000 // len(rail_of(railway).legs)))
            usual = MCTSOptions(iterations, randomness=0.0, horizon=120, safety=True)
        else:
            usual = MCTSOptions(200, randomness=0.3, safety=False)
        return replace(usual, **{key: value for key, value in asdict(self).items() if value is not None})


class Tree(NamedTuple):
    tally: Array  # [1] TALLY: the nodes in use, and the range of the costs seen
    nodes: Array  # NODE: `cost` is summed over the solved rollouts
    children: Array  # [node, action] -> node or NONE
    memory: Array  # the state that an iteration plays in


@inline
def _add_node(tree: Tree, parent: int) -> int:
    number = int(tree.tally[0].nodes)
    tree.tally[0].nodes += 1
    node = tree.nodes[number]
    node.parent, node.visits, node.solved, node.cost = parent, 0, 0, 0.0
    for action in range(tree.children.shape[1]):
        tree.children[number, action] = NONE
    return number


@inline
def _value(tree: Tree, number: int) -> float:
    """As the paper's reward: nothing for failure, half for finishing, and half for speed, here against the best seen."""
    node, tally = tree.nodes[number], tree.tally[0]
    if not node.solved:
        return 0.0
    speed = (tally.worst - node.cost / node.solved) / max(tally.worst - tally.best, 1e-9)
    return float(node.solved / node.visits * (0.5 + 0.5 * speed))


@inline
def _select(rail: Rail, state: State, tree: Tree, number: int, exploration: float) -> int:
    """The allowed action with the highest upper confidence bound. Untried ones come first, and waiting last."""
    chosen, highest = WAIT, -1.0
    for k in range(1, rail.rules[0].actions + 1):
        action = k % rail.rules[0].actions
        if action == WAIT or state.clock[0].allowed >> action & 1:
            child = tree.children[number, action]
            if child == NONE:
                return int(action)
            doubt = math.sqrt(2 * math.log(tree.nodes[number].visits) / tree.nodes[child].visits)
            bound = _value(tree, child) + 2 * exploration * doubt
            if bound > highest:
                chosen, highest = action, bound
    return chosen


@inline
def _cost(rail: Rail, state: State) -> float:
    delay = 0.0
    for train in range(len(state.trains)):
        delay += forecast_delay(rail, state, train) / rail.services[train].priority
    # Routed trains are compared by when the last one arrives.
    return float(delay / rail.rules[0].departures + (0 if rail.rules[0].timetabled else state.clock[0].now))


@inline
def _back_up(tree: Tree, leaf: int, solved: bool, cost: float) -> None:
    tally, number = tree.tally[0], leaf
    if solved:
        tally.best, tally.worst = min(tally.best, cost), max(tally.worst, cost)
    while number != NONE:
        node = tree.nodes[number]
        node.visits += 1
        node.solved += solved
        node.cost += cost if solved else 0.0
        number = node.parent


@kernel
def _grow(
    rail: Rail, root: Array, scratch: Array, tree: Tree, iterations: int, exploration: float, randomness: float, until: int
) -> None:
    """Run more iterations. The tree holds actions, not states, so each one meets its own disturbances."""
    if not tree.tally[0].nodes:
        tree.tally[0].best, tree.tally[0].worst = math.inf, -math.inf
        _add_node(tree, NONE)
    state = open_state(rail, tree.memory, scratch)
    clock = state.clock[0]
    for _ in range(iterations):
        copy_state(tree.memory, root)
        # A new seed, or the search would know the breakdowns to come.
        clock.seed = clock.stream = scramble(scramble(clock.stream, clock.now + clock.moves), tree.nodes[ROOT].visits)
        leaf, in_tree = ROOT, True
        while clock.outcome == RUNNING and clock.now < until:
            if in_tree:
                action = _select(rail, state, tree, leaf, exploration)
                in_tree = tree.children[leaf, action] != NONE
                if not in_tree and tree.tally[0].nodes < len(tree.nodes):
                    tree.children[leaf, action] = _add_node(tree, leaf)
                leaf = leaf if tree.children[leaf, action] == NONE else tree.children[leaf, action]
            else:
                action = random_action(rail, state) if uniform(clock) < randomness else greedy_action(rail, state)
            act(rail, state, action)
        _back_up(tree, leaf, clock.outcome == RUNNING or clock.outcome == SOLVED, _cost(rail, state))


def _robust_child(tree: Tree) -> tuple[int, bool]:
    """The most visited action, and whether a rollout through it finished. Ties go to the cheaper, then to moving."""
    ranks = []
    for action, child in enumerate(tree.children[ROOT].tolist()):
        if child != NONE:
            _, visits, solved, cost = tree.nodes[child].item()
            ranks.append((visits, solved, -round(cost, 9), action))
    _, solved, _, action = max(ranks)
    return action, solved > 0


@dataclass(frozen=True)
class MCTS(Policy):
    options: MCTSOptions

    def needs_mask(self, railway: Railway) -> bool:
        return bool(self.options.settled(railway).safety)

    def settings(self, railway: Railway) -> dict[str, Any]:
        options = self.options.settled(railway)
        return asdict(options if options.seconds is None else replace(options, iterations=None))

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        options, rail = self.options.settled(simulation.railway), simulation.rail
        tree = Tree(
            np.zeros(1, TALLY),
            np.empty(MOST_NODES, NODE),
            np.empty((MOST_NODES, rail.rules[0]["actions"]), np.int64),
            np.zeros(state_words(rail), np.int64),
        )
        hopeful = True
        while not (simulation.done or stop.is_set()):
            tree.tally["nodes"] = 0
            # One wrong move can be fatal, so look further while no rollout through the best one has finished.
            for _ in range(1 + MOST_EXTENSIONS * hopeful):
                _spend_budget(simulation, tree, options)
                action, hopeful = _robust_child(tree)
                if hopeful or stop.is_set():
                    break
            simulation.act(action)


def _spend_budget(simulation: Simulation, tree: Tree, options: MCTSOptions) -> None:
    timed = options.seconds is not None
    iterations = ITERATIONS_BETWEEN_CLOCK_READINGS if timed else options.iterations or 0
    until = NEVER if options.horizon is None else simulation.now + options.horizon
    deadline = time.perf_counter() + (options.seconds or 0)
    dials = float(options.exploration), float(options.randomness or 0)
    while True:
        _grow(simulation.rail, simulation.memory, simulation.scratch, tree, iterations, *dials, until)
        if time.perf_counter() >= deadline:
            return
