"""CMA-ES gives a trained Flatland policy a gate, and the costs by which its routes are laid under the safety mask.

A jam is caused by many trains and delays them all, so a train's own reward hardly shows it. Whole episodes do.
They are played inside the kernel. On the grid, trains follow `safe` in them, which is far quicker than a network.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.errors import InputError, require, require_whole
from marl_rail.formats.checkpoint import Tensors
from marl_rail.kinds.flatland.observations import gate
from marl_rail.kinds.flatland.observations.gate import FEATURES, write_gate
from marl_rail.kinds.flatland.sim.board import open_board
from marl_rail.kinds.flatland.sim.route_costs import MAX_COST, RouteCosts
from marl_rail.learners.base import EVALUATION_SEEDS, Task, require_shape
from marl_rail.learners.evolution import Evolution
from marl_rail.learners.network_policy import CategoricalPolicy
from marl_rail.learners.registry import load_trained, register_learner
from marl_rail.models.networks import NetworkOptions
from marl_rail.planners.rules import greedy_action
from marl_rail.railway.splits import VALIDATION_START
from marl_rail.sim.decisions import act
from marl_rail.sim.reader import Result
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import NOT_STARTED, ON_RAILWAY, RUNNING, WAIT, State, open_state
from marl_rail.sim.tables import Array

SIGMA = 0.25
COST_SIGMAS = 2.0  # the logarithm of a route cost is varied so many times as much as a weight of the gate
MEAN_RATE = 0.4  # at which the mean follows a generation, since each is evaluated on few levels
AVERAGED_GENERATIONS = 30  # generations, over whose means the result is averaged
ARRIVAL_WEIGHT = 0.15  # beside the score, which alone would reward cancelling trains
VALIDATION_LEVELS = 3  # the whole network plays them, which is slow
# A jam is slow to simulate and seldom clears, so a rollout gives up on one that lasts.
JAM_TRAINS = 30
JAM_SHARE = 0.7  # of the trains on the grid, which have stood for JAM_STAND ticks
JAM_STAND = 15
JAM_TICKS = 120


def try_gate(simulation: Simulation, gate: Array, costs: RouteCosts) -> None:
    """Play a masked episode to its end. A train enters only where the gate's weighted features sum to more than 0."""
    simulation.set_rulebook_option(costs.packed())
    features = np.zeros(FEATURES, np.float32)
    _play(simulation.rulebook, simulation.memory, simulation.scratch, gate.astype(np.float32), features)


@inline
def _is_jammed(state: State) -> bool:
    on_grid = 0
    standing = 0
    for train in range(len(state.trains)):
        if state.trains[train].status == ON_RAILWAY:
            on_grid += 1
            standing += state.trains[train].ready + JAM_STAND < state.clock[0].now
    return on_grid > JAM_TRAINS and standing > JAM_SHARE * on_grid


@inline
def _gated_action(rulebook: Rulebook, state: State, gate: Array, features: Array) -> int:
    train = state.clock[0].turn
    if state.trains[train].status == NOT_STARTED:
        write_gate(rulebook, state, train, features)
        margin = 0.0
        for feature in range(FEATURES):
            margin += gate[feature] * features[feature]
        if margin <= 0:
            open_board(rulebook, state).header[0].tried_runs = 0  # the move that the mask has tried is not made
            return WAIT
    return greedy_action(rulebook, state)


@kernel
def _play(rulebook: Rulebook, memory: Array, scratch: Array, gate: Array, features: Array) -> None:
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    clock.only_greedy = 1
    last_flowing = clock.now
    while clock.outcome == RUNNING and clock.now < last_flowing + JAM_TICKS:
        tick = clock.now
        act(rulebook, state, _gated_action(rulebook, state, gate, features))
        if clock.now != tick and not _is_jammed(state):
            last_flowing = clock.now
    clock.safety = 0
    while clock.outcome == RUNNING:
        act(rulebook, state, WAIT)


@dataclass
class GateOptions(NetworkOptions):
    """A step is a generation of `population` gates, which all play the same `levels` new levels."""

    name: str = "gate"
    network: str | None = "gated"  # the network, which has the layers of `base` and the gate
    hidden: list[int] = field(default_factory=lambda: [128, 128])  # the widths of the dense layers, as `base` has them
    base: str = "flatland"  # the policy whose layers are kept; it has `algo.network=layers` on `obs=paths`, or a gate
    population: int = 16  # the gates in a generation of CMA-ES
    levels: int = 4  # the new levels that all gates of a generation play

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.network == "gated", f"algo=gate has algo.network=gated, not {self.network}")
        require_whole(4, 10**4, population=self.population)
        require_whole(1, 10**4, levels=self.levels)


def initial_gate() -> Array:
    """Return a gate that keeps a train outside if many stand on its route, if it is hard to clear, or far too late."""
    weights = np.zeros(gate.FEATURES)
    weights[gate.ENTERS] = 1.5
    weights[gate.STANDING] = -0.75
    weights[gate.LONG_STANDING] = -0.75
    weights[gate.RUNS] = -0.9
    weights[gate.TOO_LATE] = -2.0
    return weights


def _gate_and_costs(genes: Array) -> tuple[Array, RouteCosts]:
    costs = np.exp(COST_SIGMAS * genes[gate.FEATURES :]).round().clip(0, MAX_COST)
    return genes[: gate.FEATURES], RouteCosts(*costs.astype(int).tolist())


def _genes(weights: Array, costs: Sequence[int]) -> Array:
    return np.concatenate([weights, np.log(np.maximum(costs, 1)) / COST_SIGMAS])


def _try_all(genes: Array, episodes: list[Simulation]) -> None:
    for episode in episodes:
        try_gate(episode, *_gate_and_costs(genes))


def _weights_of_base(options: GateOptions, observation: gate.GateObservation) -> Tensors:
    """Return the weights of `base`, or raise InputError unless they were trained on what `observation` shows."""
    base = options.base
    checkpoint = load_trained(base).checkpoint
    is_dense = checkpoint.obs["name"] in ("paths", "gate") and not checkpoint.obs.get("stops")
    require(is_dense and "head.bias" in checkpoint.weights, f"algo.base={base} has no dense layers on obs=paths")
    widths = checkpoint.algo["hidden"]
    require(widths == options.hidden, f"algo.base={base} has other layers; give algo.hidden={widths}")
    costs = checkpoint.obs["route_costs"]
    has_same_costs = costs == list(observation.route_costs)
    require(has_same_costs, f"algo.base={base} has other route costs; give obs.route_costs={costs}")
    return checkpoint.weights


class GateEvolution(Evolution):
    """Evolves the gate and the route costs. The layers of `base` stay frozen."""

    keeps_best = False  # validation has far fewer levels than the generations that the result is averaged over
    strategy_options = (("CMA_cmean", MEAN_RATE),)

    def __init__(self, options: GateOptions, task: Task) -> None:
        observation = task.observation
        if not isinstance(observation, gate.GateObservation):
            raise InputError("algo=gate needs obs=gate")
        require(gate.has_gate(observation.rulebook), "algo=gate needs Flatland levels of version 1, without stops")
        require(task.safety, "algo=gate needs safety=true")
        self.next_episodes = partial(task.episodes, options.levels)
        self.play = _try_all
        self.layers = _weights_of_base(options, observation)
        seeds = range(EVALUATION_SEEDS, EVALUATION_SEEDS + VALIDATION_LEVELS)
        self.validation_railways = [task.railway.of_episode(seed, VALIDATION_START) for seed in seeds]
        self.average = _genes(initial_gate(), observation.masked_costs)
        super().__init__(task, self.average, SIGMA, options.population)

    def fitness(self, result: Result) -> float:
        return -cast(float, result.score) - ARRIVAL_WEIGHT * cast(float, result.arrived)

    def learn(self, progress: float) -> None:
        super().learn(progress)
        self.average = self.average + (self.strategy.mean - self.average) / AVERAGED_GENERATIONS

    def weights(self) -> Tensors:
        weights, _ = _gate_and_costs(self.average)
        return self.layers | {"gate": weights.astype(np.float32)}

    def observation_options(self) -> dict[str, Any]:
        _, costs = _gate_and_costs(self.average)
        return {"masked_costs": list(costs)}

    def training_state(self) -> Tensors:
        return super().training_state() | {"average": self.average}

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        self.layers = weights
        if training_state:
            self.average = require_shape(training_state, "average", self.average.shape)
        else:
            self.average[: gate.FEATURES] = require_shape(weights, "gate", (gate.FEATURES,))
        super().restore({"network": self.average}, training_state)


class GatePolicy(CategoricalPolicy):
    """Takes the most probable action of the layers, unless the gate keeps the train outside."""

    options_class = GateOptions


register_learner("gate", GateEvolution, GatePolicy, GateOptions)
