"""A learner of your own: REINFORCE, in which all decisions of an episode share the trains' mean return.

python -m marl_rail.train plugins=[examples/own_learner.py] algo=reinforce obs=vector algo.episodes=128 minutes=2
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

import marl_rail

Array = NDArray[Any]


@dataclass
class Options:
    """Each field is a key, as in `algo.width=64`."""

    width: int = 128
    episodes: int = 256  # for each update
    learning_rate: float = 3e-3


class Actor(nn.Module):
    def __init__(self, shape: tuple[int, ...], actions: int, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(math.prod(shape), width), nn.ReLU(), nn.Linear(width, actions))

    def forward(self, observations: Array, masks: Array) -> Tensor:
        logits: Tensor = self.layers(torch.tensor(observations).flatten(1))
        return logits.masked_fill(torch.tensor(masks == 0), -1e9).log_softmax(dim=1)

    def load(self, weights: dict[str, Array]) -> None:
        self.load_state_dict({name: torch.tensor(values) for name, values in weights.items()})


class Reinforce(marl_rail.Learner):
    def __init__(self, options: Options, task: marl_rail.Task) -> None:
        self.random = task.random
        self.batch = task.batch(options.episodes)
        torch.manual_seed(int(task.random.integers(2**31)))
        self.actor = Actor(task.shape, task.actions, options.width)
        self.optimizer = torch.optim.Adam(self.actor.parameters(), options.learning_rate)
        self.trajectories: list[list[tuple[Array, ...]]] = [[] for _ in range(options.episodes)]
        self.episode_returns = np.zeros(options.episodes)

    def learn(self, progress: float) -> None:
        """Play until enough episodes have ended, and make the decisions of the better ones more probable."""
        batch = self.batch
        decisions = []
        returns = []
        ended = 0
        while ended < len(self.episode_returns):
            with torch.no_grad():
                log_probs = self.actor(batch.observations, batch.masks).numpy()
            actions = (log_probs + self.random.gumbel(size=log_probs.shape)).argmax(axis=1)  # the Gumbel-max trick
            rows = zip(batch.observations.copy(), batch.masks.copy(), actions, strict=True)
            for trajectory, decision in zip(self.trajectories, rows, strict=True):
                trajectory.append(decision)
            self.episode_returns += batch.rewards
            batch.step(actions)
            for episode in np.flatnonzero(batch.outcomes):
                decisions += self.trajectories[episode]
                episode_return = self.episode_returns[episode] + batch.final_rewards[episode].sum()
                returns += [episode_return] * len(self.trajectories[episode])
                self.trajectories[episode] = []
                self.episode_returns[episode] = 0
                ended += 1

        observations, masks, actions = map(np.array, zip(*decisions, strict=True))
        advantages = torch.tensor((returns - np.mean(returns)) / (np.std(returns) + 1e-8))
        taken_log_probs = self.actor(observations, masks)[np.arange(len(actions)), actions]
        loss = -(taken_log_probs * advantages).mean()
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()

    def weights(self) -> dict[str, Array]:
        return {name: values.numpy().copy() for name, values in self.actor.state_dict().items()}

    def restore(self, weights: dict[str, Array], training_state: dict[str, Array]) -> None:
        self.actor.load(weights)


class ReinforcePolicy(marl_rail.TrainedPolicy):
    def __init__(self, checkpoint: Any) -> None:
        super().__init__(checkpoint)
        self.actor = Actor(checkpoint.shape, checkpoint.actions, checkpoint.algo["width"])
        self.actor.load(checkpoint.weights)

    def choose(self, observations: Array, masks: Array) -> Array:
        with torch.no_grad():
            return np.asarray(self.actor(observations, masks).argmax(dim=1))


marl_rail.register_learner("reinforce", Reinforce, ReinforcePolicy, Options)
