"""Deep Q-learning by independent learners that share one network. It learns only from real choices."""

import copy
import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from marl_rail.errors import require_at_least, require_share, require_whole
from marl_rail.formats.checkpoint import Checkpoint, Tensors
from marl_rail.learners.base import Learner, Task
from marl_rail.learners.exploring import ClusterExplorer, Explorer
from marl_rail.learners.registry import register_learner
from marl_rail.learners.replay import Replay, Sample
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.models.networks import make_network, require_room, require_widths, stored_network
from marl_rail.models.q_network import QNetwork, best_allowed
from marl_rail.models.tensors import arrays, device_or_cpu, load, load_moments, moments, part, pick_device, seeded
from marl_rail.sim.rewards import reward_of
from marl_rail.sim.rulebooks.registry import rulebook_class
from marl_rail.sim.tables import Array

REPLAY_BYTES = 400_000_000
DELAY_REWARD_SCALE = 0.02  # brings returns under the delay reward near to the paper reward's size


@dataclass
class DQNOptions:
    """A step is one decision in each of `envs` episodes, and one update."""

    name: str = "dqn"
    network: str = "layers"  # or a plug-in
    hidden: list[int] = field(default_factory=lambda: [256, 128])  # widths of the dense layers
    channels: list[int] = field(default_factory=lambda: [16, 32])  # of the convolutions, for images
    central: bool = False  # one controller decides for the trains in turn, and gets all their rewards
    double: bool = True
    dueling: bool = True
    n_step: int = 2
    gamma: float | None = None  # for each of a train's own decisions: the reward's, or else 0.95
    wait_cost: float = 3.0  # added to a wait's cost under the delay reward, where one minute is lost in the noise
    learning_rate: float = 1e-3  # falls linearly to a twentieth
    batch_size: int = 256
    envs: int = 192
    replay: int = 500_000  # decisions; fewer if they would take more than 400 MB
    warm_up: int = 5_000  # decisions before the first update
    target_every: int = 200  # updates between copies to the target network
    epsilon_start: float = 0.3
    epsilon_end: float = 0.01
    exploration: float = 0.3  # the share of training over which epsilon falls
    device: str = "auto"  # a GPU where there is one; or a torch device

    def __post_init__(self) -> None:
        require_whole(1, 10**9, target_every=self.target_every)
        require_whole(1, 10**6, envs=self.envs, batch_size=self.batch_size)
        require_whole(1, 10**4, n_step=self.n_step)
        require_whole(0, 10**8, warm_up=self.warm_up)
        require_at_least(self.envs, replay=self.replay)
        require_at_least(0, learning_rate=self.learning_rate, warm_up=self.warm_up, wait_cost=self.wait_cost)
        require_share(gamma=self.gamma or 0, exploration=self.exploration)
        require_share(epsilon_start=self.epsilon_start, epsilon_end=self.epsilon_end)
        require_widths(self.hidden, self.channels)


def td_targets(
    sample: Sample, online: QNetwork, target: QNetwork, double: bool, scale: float, device: torch.device
) -> Tensor:
    following = _tensor(sample.next_observations, device)
    masks = _tensor(sample.next_masks, device)
    with torch.no_grad():
        values: Tensor = target(following)
        chosen = best_allowed(online(following) if double else values, masks)
        value = values.gather(1, chosen[:, None])[:, 0]
    return scale * _tensor(sample.returns, device) + _tensor(sample.discounts, device) * value


class DQN(Learner):
    fewest_steps = 200

    @staticmethod
    def learns_both_ways(options: DQNOptions) -> bool:
        return not options.central

    def __init__(self, options: DQNOptions, task: Task) -> None:
        self.options = options
        self.random = task.random
        self.device = pick_device(options.device)
        self.task = task
        shape = task.observation.space.shape
        require_room(options, shape, max(options.batch_size, options.envs))
        new_network = partial(_network, options, shape, task.railway.actions)
        with seeded(self.random):
            self.online = new_network()
        self.online.network.to(self.device)
        self.target = copy.deepcopy(self.online)
        self.target.network.eval()
        self.optimizer = torch.optim.Adam(self.online.network.parameters(), options.learning_rate, fused=True)
        self.explorer = (
            ClusterExplorer(task, options.envs, task.cluster, new_network)
            if task.cluster
            else Explorer(task, options.envs, self.random)
        )
        costs_only = reward_of(task.railway).costs_only
        capacity = max(options.envs, min(options.replay, REPLAY_BYTES // 2 // math.prod(shape)))
        may_stall = costs_only and rulebook_class(task.railway).may_stall
        self.replay = Replay(task.observation, options.envs, capacity, options.wait_cost * may_stall, options.central)
        self.scale = DELAY_REWARD_SCALE if costs_only else 1.0
        self.gammas = task.discounts(options.gamma, usual=0.95)
        self.updates = 0
        self.epsilon = options.epsilon_start
        self.returns = np.zeros(options.envs)
        self.loss = torch.zeros((), device=self.device)
        self.losses = 0

    def learn(self, progress: float) -> None:
        options = self.options
        explored = min(1.0, progress / options.exploration) if options.exploration else 1.0
        self.epsilon = options.epsilon_start + explored * (options.epsilon_end - options.epsilon_start)
        self._collect(progress)
        while self.replay.count < options.warm_up:
            self._collect(progress)
        self._update(options.learning_rate * (1 - 0.95 * progress))

    def _collect(self, progress: float) -> None:
        step = self.explorer.step(self.online, self.epsilon, self.task.difficulty(progress))
        self.replay.add(step)
        self.returns += step.rewards
        self.task.tally.add(self.task.railway, self.returns, step.outcomes, step.final_rewards)

    def _update(self, learning_rate: float) -> None:
        options = self.options
        sample = self.replay.sample(self.random, options.batch_size, options.n_step, self.gammas)
        if not len(sample.actions):
            return
        targets = td_targets(sample, self.online, self.target, options.double, self.scale, self.device)
        taken = torch.as_tensor(sample.actions, device=self.device)[:, None]
        # Not the usual Huber loss, which would all but ignore a rare deadlock.
        loss = mse_loss(self.online(_tensor(sample.observations, self.device)).gather(1, taken)[:, 0], targets)
        self.optimizer.param_groups[0]["lr"] = learning_rate
        self.optimizer.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        self.optimizer.step()
        self.updates += 1
        self.losses += 1
        self.loss += loss.detach()
        if self.updates % options.target_every == 0:
            self.target.network.load_state_dict(self.online.network.state_dict())

    def metrics(self) -> dict[str, float]:
        figures = {"epsilon": self.epsilon} | ({"loss": float(self.loss) / self.losses} if self.losses else {})
        self.losses = 0
        self.loss.zero_()
        return figures

    def weights(self) -> Tensors:
        return arrays(self.online.network.state_dict())

    def training_state(self) -> Tensors:
        """The replay is left out: refilling it takes less time than writing it."""
        state = arrays(self.online.network.state_dict(), "online.") | arrays(
            self.target.network.state_dict(), "target."
        )
        return state | moments(self.optimizer) | {"updates": np.array([self.updates])}

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        load(self.online.network, part(training_state, "online.") or part(weights))
        load(self.target.network, part(training_state, "target.") or part(weights))
        load_moments(self.optimizer, training_state)
        self.updates = int(training_state.get("updates", [0])[0])


class DQNPolicy(TrainedPolicy):
    same_every_time = True
    value_name = "Q-value"

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        options = DQNOptions(**checkpoint.algo)
        make = partial(_network, options, tuple(checkpoint.shape), checkpoint.actions)
        network = stored_network(checkpoint, options.network, lambda: make().network)
        self.network = QNetwork(network.to(device_or_cpu(options.device)), options.dueling)

    def choose(self, observations: Array, masks: Array) -> Array:
        return self.network.greedy(observations, masks)

    def action_values(self, observations: Array, masks: Array) -> Array:
        return self.network.values(observations)


def _network(options: DQNOptions, shape: tuple[int, ...], actions: int) -> QNetwork:
    network = make_network(options.network, shape, actions + options.dueling, options.hidden, options.channels)
    return QNetwork(network, options.dueling)


def _tensor(values: Array, device: torch.device) -> Tensor:
    return torch.from_numpy(values).to(device, torch.float32)


register_learner("dqn", DQN, DQNPolicy, DQNOptions)
