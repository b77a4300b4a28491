"""Monte Carlo tree search: UCT, one train's decision on each level, and the most visited child as the answer."""

import math
import threading
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.errors import require_at_least, require_share, require_whole
from marl_rail.planners.policy import Policy
from marl_rail.planners.rules import RULES, greedy_action, random_action
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.chance import mishap, scramble, uniform
from marl_rail.sim.decisions import act
from marl_rail.sim.forecast import total_forecast
from marl_rail.sim.rail import Rail
from marl_rail.sim.rulebooks import rulebook_of
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import RUNNING, WAIT, State, copy_state, open_state, state_words
from marl_rail.sim.tables import CERTAIN, NEVER, Array

MOST_NODES = 200_000
MOST_PERSISTENCE = 1_000_000  # iterations that one decision may spend on finding any way to finish
ITERATIONS_BETWEEN_CLOCK_READINGS = 2  # the fewest that compare going with waiting
ROOT = 0

NODE = np.dtype(
    [("parent", np.int64), ("visits", np.int64), ("solved", np.int64), ("cost", np.float64), ("least", np.float64)],
    align=True,
)
TALLY = np.dtype([("nodes", np.int64), ("best", np.float64), ("worst", np.float64)], align=True)


@dataclass
class MCTSOptions:
    """None chooses by the kind of railway; docs/policies.md lists the values."""

    iterations: int | None = None  # for each decision
    seconds: float | None = None  # for each decision, in place of `iterations`
    exploration: float = 1.0  # the paper's C_p
    optimism: float = 0.9  # weight of a node's best rollout against their mean; the paper has 0
    randomness: float | None = None  # how far rollouts stray from greedy, from 0 to 1
    horizon: int | None = None  # ticks after which a rollout stops and the delay is forecast
    safety: bool | None = None  # search and act under the safety mask
    persist: bool | None = None  # exceed the budget while no rollout through the best action has finished

    def __post_init__(self) -> None:
        require_whole(1, 10**9, iterations=self.iterations, horizon=self.horizon)
        require_at_least(0, seconds=self.seconds, exploration=self.exploration)
        require_share(optimism=self.optimism, randomness=self.randomness or 0)

    @property
    def budgeted(self) -> bool:
        return self.iterations is not None or self.seconds is not None

    def settled(self, railway: Railway) -> "MCTSOptions":
        usual = MCTSOptions(**rulebook_of(railway).tree_search(railway))
        usual.persist = usual.persist and not self.budgeted
        return replace(usual, **{key: value for key, value in asdict(self).items() if value is not None})


class Dials(NamedTuple):
    exploration: float
    optimism: float
    randomness: float
    longest_hold: int


class Tree(NamedTuple):
    tally: Array  # [1] TALLY: the nodes in use, and the range of the costs seen
    nodes: Array  # NODE: `cost` is the sum over the solved rollouts, and `least` their minimum
    children: Array  # [node, action] -> node or NONE
    memory: Array  # the state that an iteration plays in


@inline
def _add_node(tree: Tree, parent: int) -> int:
    number = int(tree.tally[0].nodes)
    tree.tally[0].nodes += 1
    node = tree.nodes[number]
    node.parent, node.visits, node.solved, node.cost = parent, 0, 0, 0.0
    node.least = math.inf
    for action in range(tree.children.shape[1]):
        tree.children[number, action] = NONE
    return number


@inline
def _value(tree: Tree, number: int, optimism: float) -> float:
    """As the paper's reward: nothing for failure, half for finishing, and half for speed against the best seen."""
    node, tally = tree.nodes[number], tree.tally[0]
    if not node.solved:
        return 0.0
    spread = max(tally.worst - tally.best, 1e-9)
    mean = node.solved / node.visits * (0.5 + 0.5 * (tally.worst - node.cost / node.solved) / spread)
    best = 0.5 + 0.5 * (tally.worst - node.least) / spread
    return float((1 - optimism) * mean + optimism * best)


@inline
def _select(rail: Rail, state: State, tree: Tree, number: int, dials: Dials) -> int:
    """The allowed action with the highest upper confidence bound. Untried ones come first, and waiting last."""
    chosen, highest = WAIT, -1.0
    for k in range(1, rail.rules[0].actions + 1):
        action = k % rail.rules[0].actions
        if action == WAIT or state.clock[0].allowed >> action & 1:
            child = tree.children[number, action]
            if child == NONE:
                return int(action)
            doubt = math.sqrt(2 * math.log(tree.nodes[number].visits) / tree.nodes[child].visits)
            bound = _value(tree, child, dials.optimism) + 2 * dials.exploration * doubt
            if bound > highest:
                chosen, highest = action, bound
    return chosen


@inline
def _rollout_action(rail: Rail, state: State, randomness: float, elapsed: int, longest_hold: int) -> int:
    """Some trains are held for a random time: coin tosses alone would hardly ever let several others pass."""
    clock = state.clock[0]
    if elapsed < mishap(scramble(clock.seed, -2 - clock.turn), int(randomness * CERTAIN / 2), 0, longest_hold):
        return WAIT
    return random_action(rail, state) if uniform(clock) < randomness / 2 else greedy_action(rail, state)


@inline
def _cost(rail: Rail, state: State) -> float:
    return float(total_forecast(rail, state) / rail.rules[0].departures + rail.time_cost(state))


@inline
def _back_up(tree: Tree, leaf: int, solved: bool, cost: float) -> None:
    tally, number = tree.tally[0], leaf
    if solved:
        tally.best, tally.worst = min(tally.best, cost), max(tally.worst, cost)
    while number != NONE:
        node = tree.nodes[number]
        node.visits += 1
        if solved:
            node.solved, node.cost, node.least = node.solved + 1, node.cost + cost, min(node.least, cost)
        number = node.parent


@kernel
def _grow(rail: Rail, root: Array, scratch: Array, tree: Tree, iterations: int, dials: Dials, until: int) -> None:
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
        rail.cut_short(state, until)
        # Nearly greedy rollouts find the fast solutions, and wild ones the rare ones.
        randomness, started = dials.randomness * uniform(clock) ** 2, clock.now
        while clock.outcome == RUNNING and clock.now < until:
            if in_tree:
                action = _select(rail, state, tree, leaf, dials)
                in_tree = tree.children[leaf, action] != NONE
                if not in_tree and tree.tally[0].nodes < len(tree.nodes):
                    tree.children[leaf, action] = _add_node(tree, leaf)
                leaf = leaf if tree.children[leaf, action] == NONE else tree.children[leaf, action]
            else:
                action = _rollout_action(rail, state, randomness, clock.now - started, dials.longest_hold)
            act(rail, state, action)
        _back_up(tree, leaf, not rail.has_failed(state), _cost(rail, state))


def _robust_child(tree: Tree) -> tuple[int, bool]:
    """The most visited action, and whether a rollout through it finished. Ties go to the cheaper, then to moving."""
    ranks = []
    for action, child in enumerate(tree.children[ROOT].tolist()):
        if child != NONE:
            _, visits, solved, _, least = tree.nodes[child].item()
            ranks.append((visits, -round(least, 9), action, solved))
    _, _, action, solved = max(ranks)
    return action, solved > 0


@dataclass(frozen=True)
class MCTS(Policy):
    options: MCTSOptions
    seconds: float | None = None  # for each episode, unless the options give a budget for each decision

    def masked(self, railway: Railway, asked: bool) -> bool:
        return super().masked(railway, asked) or bool(self.options.settled(railway).safety)

    def settings(self, railway: Railway) -> dict[str, Any]:
        options, seconds = self.options.settled(railway), self._episode_seconds(railway)
        timed = options.seconds is not None or seconds is not None
        return asdict(replace(options, iterations=None) if timed else options) | {"episode_seconds": seconds}

    def _episode_seconds(self, railway: Railway) -> float | None:
        usual = rulebook_of(railway).tree_search_seconds
        return None if self.options.budgeted else usual if self.seconds is None else self.seconds

    def decide(self, simulation: Simulation) -> int:
        """With no episode to spread its time over, it takes the usual iterations."""
        return next(self._actions(simulation, threading.Event(), None))

    def play_one(self, simulation: Simulation, stop: threading.Event) -> None:
        seconds = self._episode_seconds(simulation.railway)
        if seconds is not None:  # compile, off the clock
            twin = simulation.copy(seed=0)
            RULES["greedy"].decide(twin)
            twin.act(MCTS(replace(self.options, iterations=1, horizon=1)).decide(twin))
        for action in self._actions(simulation, stop, seconds):
            simulation.act(action)

    def _actions(self, simulation: Simulation, stop: threading.Event, seconds: float | None) -> Iterator[int]:
        """One for each state in which it finds the simulation."""
        options, rail = self.options.settled(simulation.railway), simulation.rail
        tree = Tree(
            np.zeros(1, TALLY),
            np.empty(MOST_NODES, NODE),
            np.empty((MOST_NODES, rail.rules[0]["actions"]), np.int64),
            np.zeros(state_words(rail), np.int64),
        )
        longest_journey = int(rail.distance[rail.distance < NEVER].max(initial=0))
        dials = Dials(
            float(options.exploration), float(options.optimism), float(options.randomness or 0), 2 * longest_journey
        )
        hopeful, started = True, time.perf_counter()
        while not (simulation.done or stop.is_set()):
            tree.tally["nodes"], now = 0, time.perf_counter()
            deadline, cap = None if options.seconds is None else now + options.seconds, math.inf
            if seconds is not None:
                share = rail.share_done(simulation.state)
                cap = started + seconds * (1 if share is None else share)
                deadline = None if share is None else cap
            if now >= cap:  # an earlier decision has used this one's time
                yield RULES["greedy"].decide(simulation)
                continue
            # Where persisting has just failed, the episode is most likely lost.
            limit = MOST_PERSISTENCE if options.persist and hopeful else 0
            while True:
                _spend_budget(simulation, tree, options, dials, deadline)
                action, hopeful = _robust_child(tree)
                if hopeful or stop.is_set() or tree.nodes[ROOT]["visits"] >= limit or time.perf_counter() >= cap:
                    break
            yield action


def _spend_budget(
    simulation: Simulation, tree: Tree, options: MCTSOptions, dials: Dials, deadline: float | None
) -> None:
    iterations = options.iterations or 0 if deadline is None else ITERATIONS_BETWEEN_CLOCK_READINGS
    until = NEVER if options.horizon is None else simulation.now + options.horizon
    while True:
        _grow(simulation.rail, simulation.memory, simulation.scratch, tree, iterations, dials, until)
        if deadline is None or time.perf_counter() >= deadline:
            return
