"""The dispatcher learns when to give way, from the `traffic` observation. It always runs under the safety mask."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from marl_rail.errors import require, require_at_least, require_one_of, require_whole
from marl_rail.formats.checkpoint import Checkpoint, Tensors
from marl_rail.kinds.lines.generators.traffic import random_line
from marl_rail.kinds.lines.learners.rival_scoring import DispatcherWorkspace, choose_actions, dispatch, try_both
from marl_rail.kinds.lines.observation import BALANCE, COST, FEATURES, OTHER, OWN, PRESENT, TrafficObservation, cost_of
from marl_rail.kinds.lines.sim.credit import MIN_STAKE
from marl_rail.kinds.lines.sim.rivals import RIVAL
from marl_rail.kinds.lines.sim.rulebook import TimetableRulebook
from marl_rail.learners.base import EVALUATION_SEEDS, InTurnLearner, Task, require_shape
from marl_rail.learners.evolution import Evolution
from marl_rail.learners.registry import LEARNERS, Algorithm
from marl_rail.learners.schedules import anneal_learning_rate
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.railway.model import Railway
from marl_rail.runtime.cores import on_all_cores
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import GO, WAIT, state_words
from marl_rail.sim.tables import Array

METHODS = ("counterfactual", "imitation", "evolution")
EPISODES_PER_STEP = 8
SAMPLES_PER_EPISODE = 64
VALIDATION_LINES = 24


@dataclass
class DispatcherOptions:
    """How the dispatcher learns, and on which lines."""

    name: str = "dispatcher"
    # `counterfactual` fits what giving way saves all trains in a rollout, `imitation` imitates the better choice,
    # weighted by that saving, and `evolution` is CMA-ES on whole episodes.
    method: str = "counterfactual"
    lines: int = 0  # train on so many random lines in place of `env`, and validate on 24 others
    hidden: int | None = None  # the width of the hidden layer; by default 64, or 4 for evolution
    horizon: int = 240  # the ticks that each rollout is played for
    learning_rate: float = 3e-3  # Adam's learning rate, which falls linearly to a twentieth
    replay: int = 100_000  # the replay buffer's capacity
    population: int = 24  # the networks in a generation of `evolution`

    def __post_init__(self) -> None:
        require_one_of("algo.method", self.method, METHODS)
        require_whole(0, 10**4, lines=self.lines)
        require_whole(1, 4096, hidden=self.hidden)
        require_whole(1, 10**7, horizon=self.horizon, replay=self.replay)
        require_whole(4, 10**4, population=self.population)
        require_at_least(0, learning_rate=self.learning_rate)

    @property
    def shape(self) -> tuple[int, int]:
        """Return the shape of the network's one array of weights."""
        default_hidden = 4 if self.method == "evolution" else 64
        return 1 + (self.hidden or default_hidden), FEATURES + 1


def _workspace(network: Array, rivals: int) -> DispatcherWorkspace:
    rows = np.zeros((rivals, FEATURES), np.float32)
    return DispatcherWorkspace(np.ascontiguousarray(network, np.float32), np.zeros(rivals, RIVAL), rows)


class TrainingLines:
    """The lines that a dispatcher trains and is validated on."""

    def __init__(self, options: DispatcherOptions, task: Task) -> None:
        require(type(task.observation) is TrafficObservation, "algo=dispatcher needs obs=traffic")
        self.task = task
        self.rivals = task.observation.space.shape[0]
        self.training = [random_line(VALIDATION_LINES + number) for number in range(options.lines)] or [task.railway]
        self.validation = [random_line(number) for number in range(VALIDATION_LINES if options.lines else 0)]

    def episodes(self, count: int) -> list[Simulation]:
        """Draw so many training episodes, under the safety mask."""
        chosen = self.task.random.integers(len(self.training), size=count)
        seeds = self.task.random.integers(EVALUATION_SEEDS, 2 * EVALUATION_SEEDS, count).tolist()
        return [
            Simulation(self.training[number], seed, safety=True) for number, seed in zip(chosen, seeds, strict=True)
        ]


class RolloutIteration(InTurnLearner):
    """Approximate policy iteration: a step rolls out both actions at some conflicts, and fits the network to them.

    `counterfactual` fits Q(give way) - Q(go) to the difference of the two rollouts' rewards. `imitation` fits the
    better action, weighted by that difference.
    """

    def __init__(self, options: DispatcherOptions, task: Task) -> None:
        # It needs torch, which running the policy does not.
        from marl_rail.kinds.lines.learners.rival_network import RivalTrainer
        from marl_rail.learners.buffers import ReplayBuffer

        self.options = options
        self.task = task
        self.lines = TrainingLines(options, task)
        self.validation_railways = self.lines.validation
        self.trainer = RivalTrainer(self._initial_network(), options.method == "imitation")
        self.buffer = ReplayBuffer(Box(-np.inf, np.inf, (FEATURES,)), options.replay, actions=0, targets=1)
        self.contests_per_leg = 0.2
        self.loss = 0.0

    def _initial_network(self) -> Array:
        """Return random hidden units with output weights of 0, so that every score is 0 and the policy is `safe`."""
        network = self.task.random.normal(0, FEATURES**-0.5, self.options.shape)
        network[:, PRESENT] -= 0.35 * network[:, :FEATURES].sum(axis=1)  # features lie around this
        network[-1] = 0
        network[:, -1] = 0
        return network

    def learn(self, progress: float) -> None:
        network = self.trainer.network()
        episodes = self.lines.episodes(EPISODES_PER_STEP)

        def roll_out(episode: Simulation) -> tuple[Array, Array, int]:
            features = np.zeros((4 * SAMPLES_PER_EPISODE, FEATURES), np.float32)
            savings = np.zeros(4 * SAMPLES_PER_EPISODE)
            share = SAMPLES_PER_EPISODE / (1 + self.contests_per_leg * len(episode.rulebook.legs))
            policy = _workspace(network, self.lines.rivals)
            branch = np.zeros(state_words(episode.rulebook), np.int64)
            state = episode.rulebook, episode.memory, episode.scratch
            count, contests = try_both(*state, policy, branch, share, self.options.horizon, features, savings)
            return features[:count], savings[:count], contests

        rows, savings, contests = zip(*on_all_cores(roll_out, episodes), strict=True)
        self.contests_per_leg = sum(contests) / sum(len(episode.rulebook.legs) for episode in episodes)
        for episode in episodes:
            self.task.tally.add_result(episode.result())
        features = np.concatenate(rows)
        stakes = MIN_STAKE + cost_of(features[:, OWN + COST]) + cost_of(features[:, OTHER + COST])
        self._store(features, np.concatenate(savings) / stakes)
        if self.buffer.count:
            anneal_learning_rate(self.trainer.optimizer, self.options.learning_rate, progress)
            self.loss = self.trainer.fit(*self._samples(), self.task.random)

    def _store(self, features: Array, rewards: Array) -> None:
        self.buffer.add(features, np.zeros((len(rewards), 0)), rewards[:, None])

    def _samples(self) -> tuple[Array, Array]:
        """Return the features and the reward of each stored sample, the oldest first."""
        slots = self.buffer.filled_slots()
        return self.buffer.observations[slots], self.buffer.targets[slots, 0]

    def metrics(self) -> dict[str, float]:
        return {"loss": self.loss}

    def weights(self) -> Tensors:
        return {"network": self.trainer.network()}

    def training_state(self) -> Tensors:
        """Return the weights and the replay buffer, which is slow to refill."""
        features, rewards = self._samples()
        return self.weights() | {"features": features, "rewards": rewards}

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        self.trainer.load(require_shape(training_state or weights, "network", self.options.shape))
        if "features" in training_state:
            self._store(training_state["features"], training_state["rewards"])


def _dispatch_all(shape: tuple[int, ...], rivals: int, weights: Array, episodes: list[Simulation]) -> None:
    policy = _workspace(weights.reshape(shape), rivals)
    for episode in episodes:
        dispatch(episode.rulebook, episode.memory, episode.scratch, policy)


class DispatcherEvolution(Evolution):
    """Evolves the network's weights. Their fitness is the delay of whole episodes."""

    def __init__(self, options: DispatcherOptions, task: Task) -> None:
        lines = TrainingLines(options, task)
        self.shape = options.shape
        self.validation_railways = lines.validation
        self.next_episodes = partial(lines.episodes, 2)
        self.play = partial(_dispatch_all, self.shape, lines.rivals)
        start = np.zeros(self.shape)
        # At first a train gives way to whoever would lose more.
        start[-1, PRESENT] = -2
        start[-1, BALANCE] = 4
        super().__init__(task, start.ravel(), 0.2, options.population)

    def weights(self) -> Tensors:
        return {"network": super().weights()["network"].reshape(self.shape).astype(np.float32)}

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        super().restore({"network": require_shape(weights, "network", self.shape).ravel()}, training_state)


class DispatcherPolicy(TrainedPolicy):
    """A train goes unless the network gives one of its rivals a positive score."""

    rulebooks = (TimetableRulebook,)

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        network = require_shape(checkpoint.weights, "network", DispatcherOptions(**checkpoint.algo).shape)
        self.network = np.ascontiguousarray(network, np.float32)

    def masked(self, railway: Railway, asked: bool) -> bool:
        return True

    def choose(self, observations: Array, masks: Array) -> Array:
        actions = np.zeros(len(masks), np.int64)
        choose_actions(self.network, np.ascontiguousarray(observations, np.float32), actions)
        allowed: Array = np.where(masks[:, GO], actions, WAIT)
        return allowed

    def plays_in_batches(self, railway: Railway) -> bool:
        return False

    def play_all(self, simulations: Sequence[Simulation]) -> None:
        play = partial(_dispatch_all, self.network.shape, self.checkpoint.shape[0], self.network)
        list(on_all_cores(play, [[simulation] for simulation in simulations]))


def _by_evolution(keys: Mapping[str, Any], obs: str) -> Algorithm | None:
    evolves = keys.get("method") == "evolution"
    return Algorithm(DispatcherEvolution, DispatcherPolicy, DispatcherOptions) if evolves else None


LEARNERS.add(
    "dispatcher", Algorithm(RolloutIteration, DispatcherPolicy, DispatcherOptions, _by_evolution), RolloutIteration
)
