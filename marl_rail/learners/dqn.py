"""Deep Q-learning by independent learners that share one network. It learns only from real choices."""

import copy
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from marl_rail.errors import require, require_at_least, require_share, require_whole
from marl_rail.formats.checkpoint import Checkpoint, Tensors
from marl_rail.learners.base import NetworkLearner, Task
from marl_rail.learners.exploring import ClusterExplorer, Explorer
from marl_rail.learners.gradient import adam
from marl_rail.learners.network_policy import NetworkPolicy
from marl_rail.learners.registry import register_learner
from marl_rail.learners.replay import PrioritisedReplay, Replay, Sample
from marl_rail.models.networks import NetworkOptions
from marl_rail.models.q_network import QNetwork, best_allowed
from marl_rail.models.tensors import (
    arrays,
    as_tensors,
    load,
    load_moments,
    moments,
    part,
    pick_device,
    seeded,
)
from marl_rail.observations import Observation
from marl_rail.observations.arrays import Seen, Space, highest, number_count, shape_of
from marl_rail.observations.image import ImageObservation
from marl_rail.planners.guidance import Guidance, logits_from
from marl_rail.railway.model import EAST, NORTH, SOUTH, WEST, Railway
from marl_rail.sim.registry import rulebook_class
from marl_rail.sim.rewards import reward_of
from marl_rail.sim.state import WAIT
from marl_rail.sim.tables import Array

UPSIDE_DOWN = [WAIT, 1 + SOUTH, 1 + EAST, 1 + NORTH, 1 + WEST]  # what each action on a grid becomes
DEFAULT_GAMMA = 0.95
REPLAY_BYTES = 400_000_000
DELAY_REWARD_SCALE = 0.02  # brings returns under the delay reward near to the paper reward's size


@dataclass
class DQNOptions(NetworkOptions):
    """A step is one decision in each of `envs` episodes, and one update."""

    name: str = "dqn"
    central: bool = False  # one controller decides for the trains in turn, and gets all their rewards
    double: bool = True
    dueling: bool = True
    action_scale: float = 1.0  # multiplies the network's outputs for the actions; `init` lowers it for logits
    n_step: int = 2
    greedy_returns: bool = False  # a return of several steps ends before a decision that explored
    priority: float = 0.0  # a decision is drawn in proportion to its last error to this power
    action_gap: float = 0.0  # this share of an action's distance from the best one is taken off its target
    mirror: bool = False  # on a grid, the policy takes the mean of its values for an image and for that upside down
    averaging: float = 0.0  # the policy is a running mean of the weights, which keeps this share at each update
    gamma: float | None = None  # for each of a train's own decisions: the reward's, or else 0.95
    wait_gamma: float | None = None  # for a wait, if it differs
    wait_cost: float = 3.0  # added to a wait's cost under the delay reward, where one minute is lost in the noise
    learning_rate: float = 1e-3  # falls linearly to a twentieth
    batch_size: int = 256
    envs: int = 192
    retries: int = 0  # an episode that fails is played again from the same start, up to so many times
    replay: int = 500_000  # decisions; fewer if they would take more than 400 MB
    warm_up: int = 5_000  # decisions before the first update
    target_every: int = 200  # updates between copies to the target network
    epsilon_start: float = 0.3
    epsilon_end: float = 0.01
    exploration: float = 0.3  # the share of training over which epsilon falls

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole(1, 10**9, target_every=self.target_every)
        require_whole(1, 10**6, envs=self.envs, batch_size=self.batch_size)
        require_whole(1, 10**4, n_step=self.n_step)
        require_whole(0, 10**8, warm_up=self.warm_up, retries=self.retries)
        require(0 < self.action_scale < np.inf, f"algo.action_scale must be more than 0, not {self.action_scale}")
        require_at_least(self.envs, replay=self.replay)
        require_at_least(0, learning_rate=self.learning_rate, warm_up=self.warm_up, wait_cost=self.wait_cost)
        require_share(gamma=self.gamma or 0, wait_gamma=self.wait_gamma or 0, exploration=self.exploration)
        require_share(epsilon_start=self.epsilon_start, epsilon_end=self.epsilon_end)
        require_share(priority=self.priority, averaging=self.averaging, action_gap=self.action_gap)
        require(self.action_gap < 1, "algo.action_gap must be less than 1, or values would fall without end")
        require(self.averaging < 1, "algo.averaging must be less than 1, or the policy would never change")

    def require_mirror_fits(self, observation: Observation) -> None:
        """Raise InputError if `mirror` is set, but an image upside down would not swap the actions north and south."""
        fits = isinstance(observation, ImageObservation) and observation.railway.layout.compass
        require(fits or not self.mirror, "algo.mirror needs obs=image on a grid")

    def outputs(self, actions: int) -> int:
        return actions + 1 if self.dueling else actions


def td_targets(
    sample: Sample, online: QNetwork, target: QNetwork, double: bool, scale: float, device: torch.device
) -> Tensor:
    """Return what the values of a sample's actions should be."""
    following = as_tensors(sample.next_observations, device)
    masks = _tensor(sample.next_masks, device)
    with torch.no_grad():
        values: Tensor = target(following)
        chosen = best_allowed(online(following) if double else values, masks)
        value = values.gather(1, chosen[:, None])[:, 0]
    return scale * _tensor(sample.returns, device) + _tensor(sample.discounts, device) * value


class DQN(NetworkLearner):
    fewest_steps = 200

    @staticmethod
    def learns_both_ways(options: DQNOptions) -> bool:
        return not options.central

    def __init__(self, options: DQNOptions, task: Task) -> None:
        self.options = options
        self.random = task.random
        self.device = pick_device(options.device)
        self.task = task
        options.warn_of_unused_keys()
        options.require_room(task.shape, max(options.batch_size, options.envs))
        options.require_mirror_fits(task.observation)
        new_network = partial(_network, options, task.spaces, task.actions)
        with seeded(self.random):
            self.online = new_network()
        self.online.network.to(self.device)
        self.target = copy.deepcopy(self.online)
        self.target.network.eval()
        self.average = copy.deepcopy(self.online.network) if options.averaging else self.online.network
        self.optimizer = adam(self.online.network, options.learning_rate)
        self.explorer = (
            ClusterExplorer(task, options.envs, options.retries, task.cluster, new_network)
            if task.cluster
            else Explorer(task, options.envs, options.retries, self.random)
        )
        self.scale = DELAY_REWARD_SCALE if reward_of(task.railway).costs_only else 1.0
        self.gammas = task.discounts(options.gamma, usual=DEFAULT_GAMMA)
        if options.wait_gamma is not None:
            self.gammas[WAIT] = options.wait_gamma
        self.replay = self._new_replay()
        self.updates = 0
        self.epsilon = options.epsilon_start
        self.returns = np.zeros(options.envs)
        self.loss = torch.zeros((), device=self.device)
        self.losses = 0

    def _new_replay(self) -> Replay:
        options = self.options
        task = self.task
        numbers = max(number_count(shape_of(space)) for space in task.spaces)
        capacity = max(options.envs, min(options.replay, REPLAY_BYTES // 2 // numbers))
        may_stall = reward_of(task.railway).costs_only and rulebook_class(task.railway).may_stall
        wait_cost = options.wait_cost if may_stall else 0.0
        arguments = task.observation, options.envs, capacity, wait_cost, options.central, options.greedy_returns
        if options.priority:
            return PrioritisedReplay(*arguments, exponent=options.priority, gammas=self.gammas, scale=self.scale)
        return Replay(*arguments)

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
        all_values = self.online(as_tensors(sample.observations, self.device))
        values = all_values.gather(1, taken)[:, 0]
        if options.action_gap:
            # Advantage learning (Bellemare et al., 2016). Without it, a wait is often worth nearly as much as a move.
            best = best_allowed(all_values, _tensor(self.replay.masks[sample.slots], self.device))
            targets -= options.action_gap * (all_values.gather(1, best[:, None])[:, 0] - values).detach()
        loss = mse_loss(values, targets)  # not the usual Huber loss, which would all but ignore a rare deadlock
        self.optimizer.param_groups[0]["lr"] = learning_rate
        self.optimizer.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        self.optimizer.step()
        self.updates += 1
        self.losses += 1
        self.loss += loss.detach()
        if options.priority:
            self.replay.note_errors(sample.slots, (values.detach() - targets).cpu().numpy())
        if options.averaging:
            self._follow_with_average()
        if self.updates % options.target_every == 0:
            self.target.network.load_state_dict(self.online.network.state_dict())

    @torch.no_grad()
    def _follow_with_average(self) -> None:
        kept = min(self.options.averaging, self.updates / (self.updates + 10))  # or the first weights would linger
        for mean, latest in zip(self.average.parameters(), self.online.network.parameters(), strict=True):
            mean.lerp_(latest, 1 - kept)
        for copied, original in zip(self.average.buffers(), self.online.network.buffers(), strict=True):
            copied.copy_(original)

    def metrics(self) -> dict[str, float]:
        figures = {"epsilon": self.epsilon} | ({"loss": float(self.loss) / self.losses} if self.losses else {})
        self.losses = 0
        self.loss.zero_()
        return figures

    def weights(self) -> Tensors:
        return arrays(self.average.state_dict())

    def training_state(self) -> Tensors:
        """Return both networks and the optimiser. The replay takes less time to refill than to write."""
        state = arrays(self.online.network.state_dict(), "online.")
        state |= arrays(self.target.network.state_dict(), "target.")
        return state | moments(self.optimizer) | {"updates": np.array([self.updates])}

    def restore(self, weights: Tensors, training_state: Tensors) -> None:
        load(self.online.network, part(training_state, "online.") or part(weights))
        load(self.target.network, part(training_state, "target.") or part(weights))
        self.average.load_state_dict(self.online.network.state_dict())
        load_moments(self.optimizer, training_state)
        self.updates = int(training_state.get("updates", [0])[0])


class DQNPolicy(NetworkPolicy):
    """This policy takes the allowed action of the highest value."""

    value_name = "Q-value"
    options: DQNOptions

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint, DQNOptions(**checkpoint.algo))

    def make_network(self, space: Space, actions: int) -> nn.Module:
        return self.options.make(space, self.options.outputs(actions))

    def check(self, railway: Railway) -> None:
        super().check(railway)
        self.options.require_mirror_fits(self.observation_of(railway))

    def action_values(self, observations: Seen, masks: Array) -> Array:
        network = QNetwork(self.network_for(observations, masks), self.options.dueling, self.options.action_scale)
        values = network.values(observations)
        if self.options.mirror:
            # The two errors are nearly independent, so their mean is smaller.
            values = (values + network.values(observations[:, :, ::-1].copy())[:, UPSIDE_DOWN]) / 2
        return values

    def guidance(self, observations: Seen, masks: Array, railway: Railway) -> Guidance:
        """Give values too, where they mean what a search needs: the chance that all trains finish, and how soon."""
        values = self.action_values(observations, masks)
        if not reward_of(railway).only_at_the_end:
            return Guidance(logits_from(values, masks))
        best = highest(values, masks)
        discount = self.options.gamma or DEFAULT_GAMMA
        if self.options.central:
            best /= len(railway.trains)  # it is paid for all of them
        else:
            discount **= 1 / len(railway.trains)  # it counts only a train's own decisions
        return Guidance(logits_from(values, masks), best, discount)


def _network(options: DQNOptions, spaces: list[Space], actions: int) -> QNetwork:
    return QNetwork(options.make_for_all(spaces, options.outputs(actions)), options.dueling, options.action_scale)


def _tensor(values: Array, device: torch.device) -> Tensor:
    return torch.from_numpy(values).to(device, torch.float32)


register_learner("dqn", DQN, DQNPolicy, DQNOptions)
