"""AlphaZero (Silver et al., 2018): a policy and value network guides MCTS, and is trained on the search's results.

The targets are the search's improved policy and its root value, so no episode need be played to its end first.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from marl_rail.errors import require, require_at_least, require_share, require_whole
from marl_rail.learners.base import EVALUATION_SEEDS, NetworkLearner, Task
from marl_rail.learners.network_policy import CategoricalPolicy
from marl_rail.learners.registry import register_learner
from marl_rail.learners.supervised import SupervisedLearner, SupervisedOptions, network_and_buffer
from marl_rail.models.tensors import masked_log_probs, predict
from marl_rail.observations.arrays import Seen, Space
from marl_rail.planners.guidance import Guidance
from marl_rail.planners.mcts.guided import MAX_NODES, SearchResult, run_searches
from marl_rail.planners.mcts.options import MCTSOptions
from marl_rail.railway.model import Railway
from marl_rail.sim.simulation import SEEDS, Simulation
from marl_rail.sim.tables import Array

EPISODES_PER_LAYOUT = 4  # that are searched side by side
MAX_IDLE_DRAWS = 100


@dataclass
class AlphaZeroOptions(SupervisedOptions):
    """A step is `fresh` searches, and one update."""

    name: str = "alphazero"
    iterations: int = 8  # the iterations of each search
    envs: int = 256  # the number of episodes that are searched side by side
    straying: float = 0.05  # epsilon: the probability of any allowed action, so that poor states get their values too
    value_weight: float = 4.0  # the weight of the value loss, beside the policy loss

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole(1, 10**4, iterations=self.iterations, envs=self.envs)
        require(self.iterations * self.envs <= MAX_NODES, f"algo.iterations times algo.envs is limited to {MAX_NODES}")
        require_share(straying=self.straying)
        require_at_least(0, value_weight=self.value_weight)


def guidance_from(outputs: Array) -> Guidance:
    """Read a network's outputs: the logit of the state's value, and then those of the actions."""
    return Guidance(outputs[:, 1:], (1 + np.tanh(outputs[:, 0] / 2)) / 2)  # a sigmoid that cannot overflow


class AlphaZero(SupervisedLearner, NetworkLearner):
    """The network's first output is the logit of the state's value, and the others are those of the actions."""

    options: AlphaZeroOptions

    def __init__(self, options: AlphaZeroOptions, task: Task) -> None:
        super().__init__(options, task, *network_and_buffer(options, task, 1 + task.actions))
        options.require_room(task.shape, options.envs)
        self.searches = self._self_play()

    def collect(self, samples: int) -> None:
        for result in islice(self.searches, samples):
            simulation = result.simulation
            observation = result.observation.seen_by(simulation.memory, np.array([simulation.turn]))
            targets = np.append(min(1.0, result.value), result.probs)
            self.buffer.add(observation, simulation.mask[None], targets[None])

    def losses(self, observations: Any, masks: Tensor, targets: Tensor) -> dict[str, Tensor]:
        outputs = self.network(observations)
        return {
            "value_loss": self.options.value_weight * binary_cross_entropy_with_logits(outputs[:, 0], targets[:, 0]),
            "policy_loss": -(targets[:, 1:] * masked_log_probs(outputs[:, 1:], masks)).sum(dim=1).mean(),
        }

    def _guide(self, observations: Seen, masks: Array) -> Guidance:
        return guidance_from(predict(self.network, observations, self.device))

    def _self_play(self) -> Iterator[SearchResult]:
        """Search and play without end. New layouts are drawn once each episode has ended about twice."""
        search = MCTSOptions(iterations=self.options.iterations)
        idle_draws = 0
        while True:
            episodes = self._new_episodes()
            idle_draws = idle_draws + 1 if all(episode.done for episode in episodes) else 0
            require(idle_draws < MAX_IDLE_DRAWS, f"{self.task.railway.name}: no train ever has a choice to learn from")
            ended = 0
            for result in run_searches(episodes, self.task.observation, self._guide, search):
                yield result
                simulation = result.simulation
                simulation.act(self._action(result))
                if simulation.done:
                    ended += 1
                    simulation.reset(self._seed(), simulation.railway)
                if self.task.railway.family and ended > 2 * len(episodes):
                    break

    def _new_episodes(self) -> list[Simulation]:
        episodes = self.task.episodes(self.options.envs, per_layout=EPISODES_PER_LAYOUT)
        for episode in episodes:
            self.task.observation.prepare(episode)
        return episodes

    def _seed(self) -> int:
        return int(self.task.random.integers(EVALUATION_SEEDS, SEEDS))

    def _action(self, result: SearchResult) -> int:
        random = self.task.random
        weights = result.simulation.mask if random.random() < self.options.straying else result.probs
        sums = weights.cumsum()
        return int(np.searchsorted(sums, random.random() * sums[-1], side="right"))


class AlphaZeroPolicy(CategoricalPolicy):
    """Acts by the network alone, without a search. As `mcts.guide`, it also gives its values."""

    options_class = AlphaZeroOptions

    def make_network(self, space: Space, actions: int) -> nn.Module:
        return self.options.make(space, 1 + actions)

    def guidance(self, observations: Seen, masks: Array, railway: Railway) -> Guidance:
        return guidance_from(self.outputs(observations, masks))


register_learner("alphazero", AlphaZero, AlphaZeroPolicy, AlphaZeroOptions)
