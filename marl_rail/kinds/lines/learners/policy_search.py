"""The policy search of Prasad et al.: CMA-ES trains a small network behind the forced-wait rule."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from marl_rail._compile.jit import inline, kernel
from marl_rail.errors import require, require_whole
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.kinds.lines.learners.tabular import Guards, LinePolicy, local_observation, unshifted
from marl_rail.kinds.lines.planners.rules import must_wait
from marl_rail.learners.base import Task, require_shape
from marl_rail.learners.evolution import Evolution
from marl_rail.learners.registry import register_learner
from marl_rail.observations.local import Window, state_number, write_local
from marl_rail.sim.decisions import act
from marl_rail.sim.rng import uniform
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import GO, RUNNING, WAIT, open_state
from marl_rail.sim.tables import Array

WIDTH = 10
HIDDEN_LAYERS = 3
ACTIONS = 2
UNKNOWN = -1.0
MAX_WAITS_PER_MOVE = 2
FREE_WAITS = 1000


@dataclass
class PolicySearchOptions:
    """A step is one generation of `population` networks."""

    name: str = "policy_search"
    population: int = 51  # the networks in a generation of CMA-ES
    sigma: float = 0.5  # the standard deviation of the first generation, around weights of zero
    runs: int = 10  # the episodes that make up an individual's fitness
    shifted: bool = True  # draw new shifts for each generation; the paper trains on the timetable as it is

    def __post_init__(self) -> None:
        require_whole(4, 10**4, population=self.population)
        require_whole(1, 10**4, runs=self.runs)
        require(0 < self.sigma < math.inf, f"sigma must be more than 0, not {self.sigma}")


def parameter_count(inputs: int) -> int:
    """Return how many weights and biases the network has."""
    return (inputs + 1) * WIDTH + (HIDDEN_LAYERS - 1) * (WIDTH + 1) * WIDTH + (WIDTH + 1) * ACTIONS


@inline
def move_prob(weights: Array, features: Array, layers: Array) -> float:
    """Return the probability of moving, by a softmax.

    `weights` holds each neuron's bias and then its inputs' weights, layer by layer.
    """
    inputs = features
    position = 0
    for layer in range(HIDDEN_LAYERS + 1):
        for neuron in range(WIDTH if layer < HIDDEN_LAYERS else ACTIONS):
            total = weights[position]
            for source in range(len(inputs)):
                total += weights[position + 1 + source] * inputs[source]
            position += 1 + len(inputs)
            layers[layer, neuron] = math.tanh(total) if layer < HIDDEN_LAYERS else total
        inputs = layers[layer]
    return 1 / (1 + math.exp(min(50.0, inputs[WAIT] - inputs[GO])))


@kernel
def _tabulate(weights: Array, observations: Array, layers: Array, probs: Array) -> None:
    for row in range(len(probs)):
        probs[row] = move_prob(weights, observations[row], layers)


@kernel
def _play(
    rulebook: Rulebook,
    memory: Array,
    scratch: Array,
    window: Window,
    features: Array,
    weights: Array,
    layers: Array,
    probs: Array,
) -> None:
    """Play one episode. Trains meet few different states, so `probs` remembers the network's answers."""
    state = open_state(rulebook, memory, scratch)
    clock = state.clock[0]
    chosen_waits = 0
    # An individual that mostly waits would take most of a generation's time, so its episode is given up.
    while clock.outcome == RUNNING and chosen_waits < MAX_WAITS_PER_MOVE * clock.moves + FREE_WAITS:
        action = WAIT
        if not must_wait(rulebook, state, clock.turn):
            write_local(rulebook, state, clock.turn, features, window)
            number = state_number(features, window[2])
            if probs[number] == UNKNOWN:
                probs[number] = move_prob(weights, features, layers)
            if uniform(clock) < probs[number]:
                action = GO
            else:
                chosen_waits += 1
        act(rulebook, state, action)


def _layers() -> Array:
    return np.zeros((HIDDEN_LAYERS + 1, WIDTH), np.float32)


def _play_all(window: Window, shape: tuple[int, ...], states: int, weights: Array, episodes: list[Simulation]) -> None:
    features = np.zeros(shape, np.float32)
    probs = np.full(states, UNKNOWN, np.float32)
    for episode in episodes:
        _play(episode.rulebook, episode.memory, episode.scratch, window, features, weights, _layers(), probs)


class PolicySearch(Evolution):
    """Evolves the network's weights. Their fitness is the delay of whole episodes."""

    def __init__(self, options: PolicySearchOptions, task: Task) -> None:
        observation = local_observation(task, options.name)
        railway = task.railway if options.shifted else unshifted(task.railway)
        self.next_episodes = partial(task.episodes, options.runs, railway)
        self.play = partial(_play_all, observation.window, observation.space.shape, observation.states)
        start = np.zeros(parameter_count(observation.space.shape[0]))
        super().__init__(task, start, options.sigma, options.population, same_episodes=not options.shifted)


class PolicySearchPolicy(LinePolicy):
    """Where the forced-wait rule lets a train move, it moves with the network's probability."""

    guards = Guards(forced_wait=True)

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        self.network = require_shape(checkpoint.weights, "network", (parameter_count(checkpoint.shape[0]),))

    def move_probs(self, observations: Array) -> Array:
        probs = np.zeros(len(observations), np.float32)
        _tabulate(self.network, np.ascontiguousarray(observations, np.float32), _layers(), probs)
        return probs


register_learner("policy_search", PolicySearch, PolicySearchPolicy, PolicySearchOptions)
