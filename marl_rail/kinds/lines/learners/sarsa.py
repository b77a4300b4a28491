"""Singh's Sarsa(lambda). The only reward is minus the episode's delay, which eligibility traces carry back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.errors import require_share
from marl_rail.formats.checkpoint import Tensors
from marl_rail.kinds.lines.learners.tabular import TabularLearner, TabularOptions, TabularPolicy, table_row
from marl_rail.learners.base import Task, require_shape
from marl_rail.learners.registry import register_learner
from marl_rail.observations.local import Window
from marl_rail.sim.decisions import act
from marl_rail.sim.rng import draw, uniform
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import GO, RUNNING, WAIT, open_state
from marl_rail.sim.tables import Array

TRACE_LENGTH = 128  # decisions; at the report's lambda an older one's trace is below 0.000002
MAX_VALUE = 1e12  # accumulating traces can diverge, as the report found


@dataclass
class SarsaOptions(TabularOptions):
    """Sarsa's rates, beside the options of every tabular learner."""

    name: str = "sarsa"
    trace_decay: float = 0.9  # lambda of the eligibility traces
    gamma: float = 1.0  # the discount
    learning_rate: float = 0.05  # the step size of an update

    def __post_init__(self) -> None:
        super().__post_init__()
        require_share(trace_decay=self.trace_decay, gamma=self.gamma, learning_rate=self.learning_rate)


class Traces(NamedTuple):
    """A pair's accumulating trace is the sum of decay ** age over its visits, so the recent visits are enough."""

    pairs: Array  # [train, TRACE_LENGTH]: a ring of 2 * state + action
    counts: Array  # [train] decisions so far
    learning_rate: float
    gamma: float
    decay: float  # gamma * lambda


@inline
def td_update(values: Array, traces: Traces, train: int, target: float) -> None:
    """Move the values of the train's recent pairs towards `target`, which is r + gamma * Q(s', a') for its last."""
    count = traces.counts[train]
    ring = traces.pairs[train]
    if count:
        change = traces.learning_rate * (target - values[ring[(count - 1) % TRACE_LENGTH]])
        for age in range(min(count, TRACE_LENGTH)):
            pair = ring[(count - 1 - age) % TRACE_LENGTH]
            values[pair] = min(max(values[pair] + change, -MAX_VALUE), MAX_VALUE)
            change *= traces.decay


@inline
def take_pair(values: Array, traces: Traces, train: int, pair: int) -> None:
    """Learn from the step that has led the train to this pair, and add the pair to its trace."""
    td_update(values, traces, train, traces.gamma * values[pair])
    traces.pairs[train, traces.counts[train] % TRACE_LENGTH] = pair
    traces.counts[train] += 1


@kernel
def _play(
    rulebook: Rulebook,
    memory: Array,
    scratch: Array,
    window: Window,
    features: Array,
    values: Array,
    traces: Traces,
    epsilon: float,
) -> None:
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    while clock.outcome == RUNNING:
        first = 2 * table_row(rulebook, state, window, features)
        if uniform(clock) < epsilon:
            action = draw(clock, 2)
        elif values[first + GO] >= values[first + WAIT]:
            action = GO
        else:
            action = WAIT
        take_pair(values, traces, clock.turn, first + action)
        act(rulebook, state, action)


@kernel
def _end_episode(values: Array, traces: Traces, reward: float) -> None:
    for train in range(len(traces.counts)):
        td_update(values, traces, train, reward)


class Sarsa(TabularLearner):
    """Keeps one table of Q-values for all trains, and an eligibility trace for each."""

    def __init__(self, options: SarsaOptions, task: Task) -> None:
        super().__init__(options, task)
        self.values = np.zeros((len(self.states), 2))
        trains = len(task.railway.trains)
        rates = map(float, (options.learning_rate, options.gamma, options.gamma * options.trace_decay))
        self.traces = Traces(np.zeros((trains, TRACE_LENGTH), np.int64), np.zeros(trains, np.int64), *rates)

    def learn_from(self, simulation: Simulation) -> None:
        self.traces.counts[:] = 0
        buffers = self.observation.window, self.features, self.values.ravel(), self.traces
        _play(simulation.rulebook, simulation.memory, simulation.scratch, *buffers, self.epsilon)
        result = simulation.result()
        cost = result.delay if result.solved else simulation.railway.rules.deadlock_penalty
        _end_episode(self.values.ravel(), self.traces, -float(cost))

    def weights(self) -> Tensors:
        return {"values": self.values.copy()}

    def training_state(self) -> Tensors:
        return self.weights()

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        self.values[:] = require_shape(training_state or weights, "values", self.values.shape)


class SarsaPolicy(TabularPolicy):
    """Moves unless waiting has the higher Q-value."""

    def move_probs(self, observations: Array) -> Array:
        values = self.values(observations)
        moves: Array = values[:, GO] >= values[:, WAIT]
        return moves


register_learner("sarsa", Sarsa, SarsaPolicy, SarsaOptions)
