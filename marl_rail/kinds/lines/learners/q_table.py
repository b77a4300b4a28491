"""Khadilkar's (2018) Q-learning on success rates, with Singh's two recursive Q-values as options."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.errors import require, require_at_least, require_one_of, require_share
from marl_rail.formats.checkpoint import Checkpoint, Tensors
from marl_rail.kinds.lines.learners.tabular import Guards, TabularLearner, TabularOptions, TabularPolicy, table_row
from marl_rail.kinds.lines.planners.rules import must_wait
from marl_rail.learners.base import Task, require_shape
from marl_rail.learners.registry import register_learner
from marl_rail.observations.local import Window
from marl_rail.railway.model import NONE
from marl_rail.sim.decisions import act
from marl_rail.sim.reader import Result
from marl_rail.sim.rng import uniform
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import GO, RUNNING, WAIT, open_state
from marl_rail.sim.tables import Array

FORMULAS = ("khadilkar", "recursive", "discounted")
# For each state and action. `neighbours` is the mean over the pairs that followed it, and `followed` their number.
PAIR = np.dtype([(name, np.float64) for name in ("successes", "episodes", "neighbours", "followed")], align=True)


@dataclass
class QTableOptions(TabularOptions):
    """The formula of a Q-value, and how the table turns values into actions."""

    name: str = "q_table"
    formula: str = "khadilkar"  # the formula of a Q-value: `khadilkar`, `recursive` or `discounted`
    weight: float = 0.5  # the weight w of a pair's own success rate, against that of its successors
    gamma: float = 0.5  # the discount of the formula `discounted`
    rho: float = 0.25  # an episode succeeds within this share of the least delay so far
    tau: float = 0.9  # two values count as equal from this ratio up
    alpha: float = 0.9  # the probability of moving where two values count as equal
    final_alpha: float = 1.0  # the same for the trained policy, which need not explore
    # The most ticks that the trained policy waits, since two trains that do not explore could wait for each other.
    longest_wait: int = 15
    prior: bool = True  # start from the paper's Table I, not from 0.5 throughout
    keep_prior: bool = True  # with `false`, the trained policy moves in the states that training never met
    forced_wait: bool = True  # Prasad's rule comes before the table; without it no episode on a busy line succeeds

    def __post_init__(self) -> None:
        super().__post_init__()
        require_one_of("algo.formula", self.formula, FORMULAS)
        require_share(
            weight=self.weight, gamma=self.gamma, tau=self.tau, alpha=self.alpha, final_alpha=self.final_alpha
        )
        require(self.gamma < 1, "gamma must be below 1")
        require_at_least(0, rho=self.rho, longest_wait=self.longest_wait)


class QTableParams(NamedTuple):
    """The options in the form in which the kernel reads them.

    q = own * success rate + following * mean over neighbours of (their q if `recursive`, else their success rate).
    """

    own: float
    following: float
    recursive: bool
    tau: float
    alpha: float
    forced_wait: bool


def params_of(options: QTableOptions) -> QTableParams:
    """Return the weights of the options' formula, with what else the kernel needs."""
    discounted = options.formula == "discounted"
    return QTableParams(
        own=1.0 if discounted else float(options.weight),
        following=float(options.gamma if discounted else 1 - options.weight),
        recursive=options.formula != "khadilkar",
        tau=float(options.tau),
        alpha=float(options.alpha),
        forced_wait=options.forced_wait,
    )


def initial_rates(ahead: Array, full: int, prior: bool) -> Array:
    """Return a success rate for each state and action, by the first condition of Table I on the statuses ahead.

    The first is also the paper's penalty for an infeasible move. The simulator never offers one, and the status tells
    which they are, so they are all penalised beforehand.
    """
    mean = ahead.mean(axis=1)
    padded = np.pad(ahead, ((0, 0), (0, 2)))
    blocked = padded == full
    table = [  # condition, wait, move
        (blocked[:, 0], 0.50, 0.00),
        ((blocked[:, :-2] & blocked[:, 1:-1] & blocked[:, 2:]).any(axis=1), 0.15, 0.10),
        ((padded[:, 0] == full - 1) & blocked[:, 1], 0.50, 0.15),
        ((mean >= 0.5) & (mean <= 1.0), 0.50, 0.85),
        (mean < 0.25, 0.50, 0.95),
    ]
    if not prior:
        table = table[:1]
    return np.select([row[0][:, None] for row in table], [np.array(row[1:]) for row in table], 0.5)


@inline
def q_value(pairs: Array, params: QTableParams) -> Array:
    """Return the Q-value of one pair of state and action or, from Python, of many."""
    value: Array = params.own * pairs["successes"] / pairs["episodes"] + params.following * pairs["neighbours"]
    return value


@inline
def add_neighbour(pair: Array, neighbour: Array, params: QTableParams) -> None:
    """Count the pair that has followed `pair` into its mean over neighbours."""
    worth = q_value(neighbour, params) if params.recursive else neighbour["successes"] / neighbour["episodes"]
    pair["followed"] += 1
    pair["neighbours"] += (worth - pair["neighbours"]) / pair["followed"]


@inline
def move_prob(wait: Array, move: Array, epsilon: float, params: QTableParams) -> Array:
    """Return the probability of moving under the modified epsilon-greedy policy, for one state or, from Python, many.

    When it explores, it moves in proportion to the values.
    """
    close = np.minimum(wait, move) >= params.tau * np.maximum(wait, move)
    # Arithmetic picks the case, since `if` takes no arrays and `np.where` would allocate in a kernel.
    exploiting = close * params.alpha + (1 - close) * (move > wait)
    prob: Array = epsilon * (move + 1e-12) / (wait + move + 2e-12) + (1 - epsilon) * exploiting
    return prob


@kernel
def _play(
    rulebook: Rulebook,
    memory: Array,
    scratch: Array,
    window: Window,
    features: Array,
    pairs: Array,
    visited: Array,
    last_pairs: Array,
    params: QTableParams,
    epsilon: float,
) -> None:
    """Play one episode. `pairs` and `visited` are indexed by 2 * state + action, and `last_pairs` by train."""
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    while clock.outcome == RUNNING:
        action = WAIT
        if not (params.forced_wait and must_wait(rulebook, state, clock.turn)):
            first = 2 * table_row(rulebook, state, window, features)
            wait = q_value(pairs[first + WAIT], params)
            move = q_value(pairs[first + GO], params)
            action = int(uniform(clock) < move_prob(wait, move, epsilon, params))
            if last_pairs[clock.turn] != NONE:
                add_neighbour(pairs[last_pairs[clock.turn]], pairs[first + action], params)
            last_pairs[clock.turn] = first + action
            visited[first + action] = True
        act(rulebook, state, action)


class QTable(TabularLearner):
    """Counts how often each pair of state and action was part of a successful episode."""

    def __init__(self, options: QTableOptions, task: Task) -> None:
        super().__init__(options, task)
        self.options = options
        self.params = params_of(options)
        self.min_delay = np.inf
        behind, ahead, statuses, *_ = self.observation.window
        require(ahead >= 1, "algo=q_table needs obs.ahead of 1 or more")
        self.pairs = np.zeros((len(self.states), 2), PAIR)
        # A pair's value when it and all its neighbours have a success rate of 1.
        self._full_value = 1 / (1 - options.gamma) if options.formula == "discounted" else 1.0
        self._start_from(initial_rates(self.states[:, behind + 1 : -1], statuses - 1, options.prior))

    def _start_from(self, rates: Array) -> None:
        """Fill the table with these success rates, each of which counts as one episode and one neighbour."""
        self.pairs["successes"] = rates
        self.pairs["neighbours"] = rates * self._full_value
        self.pairs["episodes"] = self.pairs["followed"] = 1

    def learn_from(self, simulation: Simulation) -> None:
        visited = np.zeros(self.pairs.shape, bool)
        last_pairs = np.full(len(simulation.railway.trains), NONE)
        buffers = self.observation.window, self.features, self.pairs.ravel(), visited.ravel(), last_pairs
        _play(simulation.rulebook, simulation.memory, simulation.scratch, *buffers, self.params, self.epsilon)
        self.count_episode(visited, simulation.result())

    def count_episode(self, visited: Array, result: Result) -> None:
        """Count the episode once for each visited pair, however often that was met."""
        success = result.solved and result.delay <= (1 + self.options.rho) * self.min_delay
        if result.solved:
            self.min_delay = min(self.min_delay, result.delay)
        self.pairs["episodes"][visited] += 1
        self.pairs["successes"][visited] += success

    def weights(self) -> Tensors:
        values = (q_value(self.pairs, self.params) / self._full_value).astype(np.float32)
        if not self.options.keep_prior:
            values[(self.pairs["episodes"] == 1).all(axis=1)] = 0.5
        return {"values": values}

    def training_state(self) -> Tensors:
        return {name: self.pairs[name] for name in PAIR.names or ()} | {"least_delay": np.array([self.min_delay])}

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        self._start_from(require_shape(weights, "values", self.pairs.shape))
        if training_state:
            for name in PAIR.names or ():
                self.pairs[name] = require_shape(training_state, name, self.pairs.shape)
            self.min_delay = float(require_shape(training_state, "least_delay", (1,))[0])


class QTablePolicy(TabularPolicy):
    """Takes the action of higher Q-value, and moves with probability `final_alpha` where they are close."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        options = QTableOptions(**checkpoint.algo)
        self.params = params_of(options)._replace(alpha=options.final_alpha)
        self.guards = Guards(options.forced_wait, options.longest_wait)

    def move_probs(self, observations: Array) -> Array:
        values = self.values(observations)
        return move_prob(values[:, WAIT], values[:, GO], 0.0, self.params)


register_learner("q_table", QTable, QTablePolicy, QTableOptions)
