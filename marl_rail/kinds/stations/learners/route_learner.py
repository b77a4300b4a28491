"""Cost-sensitive imitation: learn what each action costs, and whether it is fatal, from a teacher that searches."""

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, huber_loss

from marl_rail.errors import require
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.kinds.stations.learners.route_teacher import (
    ABSENT,
    CHOICES,
    FATAL,
    FULL_BYTE,
    MAX_SEARCHED_TRAINS,
    label_episode,
)
from marl_rail.kinds.stations.observations import routes
from marl_rail.kinds.stations.observations.routes import GENERAL_SIZE, PAIR_SIZE, SHOWN, SINGLE_SIZE, SINGLES_END, WIDTH
from marl_rail.kinds.stations.sim.rulebook import Routing
from marl_rail.learners.base import EVALUATION_SEEDS, Task
from marl_rail.learners.buffers import ReplayBuffer
from marl_rail.learners.imitation import ImitationOptions
from marl_rail.learners.registry import IMITATION_METHODS, Algorithm
from marl_rail.learners.supervised import SupervisedLearner
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.models.tensors import load_weights, seeded
from marl_rail.observations.arrays import Shape, listed_shape
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import TRAINING_START
from marl_rail.sim.registry import require_rulebook
from marl_rail.sim.simulation import SEEDS, Simulation
from marl_rail.sim.tables import Array

EPISODES_PER_LAYOUT = 3  # drawing a layout takes as long as labelling an episode
MAX_SAMPLES_PER_EPISODE = 120
CROWD_LABELLED_SHARE = 0.4  # of the decisions among many trains, where each label takes whole rollouts
CROWD_WEIGHT = 0.3  # rollouts are so noisy that they would drown the exact labels
MASKED_SHARE = 0.15  # of the episodes with few trains
HUBER_DELTA = 3.0
FATAL_COST = 12.0  # in waits
# Nothing that is learned can outweigh these for long, so the policy cannot wait for ever.
STANDSTILL_COST = 2 * FATAL_COST
LONG_WAIT_COST = 2 * FATAL_COST


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


class RouteNetwork(nn.Module):
    """A GNN that scores one row of `obs=routes`. Its nodes are trains, which pass messages for some `rounds`."""

    def __init__(self, hidden: int, rounds: int) -> None:
        super().__init__()
        self.train_in = nn.Linear(GENERAL_SIZE + SINGLE_SIZE, hidden)
        self.pair_in = nn.Linear(2 * PAIR_SIZE, hidden)
        self.pairs = nn.ModuleList(nn.Linear(hidden, hidden) for _ in range(rounds))
        self.ends = nn.ModuleList(nn.Linear(hidden, 2 * hidden, bias=False) for _ in range(rounds))
        self.updates = nn.ModuleList(_mlp(2 * hidden, hidden, hidden) for _ in range(rounds))
        self.head = _mlp(3 * hidden, 2 * hidden, 2)

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the action's cost in waits, up to a constant, and the logit of its ending in deadlock."""
        singles = rows[:, GENERAL_SIZE:SINGLES_END].view(-1, SHOWN, SINGLE_SIZE)
        pairs = rows[:, SINGLES_END:].view(-1, SHOWN, SHOWN, PAIR_SIZE)
        present = singles[:, :, routes.PRESENT] > 0
        row, slot = present.nonzero(as_tuple=True)
        numbers = present.flatten().cumsum(0).view_as(present) - 1
        related = present[:, :, None] & present[:, None, :] & ~torch.eye(SHOWN, dtype=torch.bool)
        pair_row, one, other = related.nonzero(as_tuple=True)
        to = numbers[pair_row, one]
        source = numbers[pair_row, other]

        trains = self.train_in(2 * torch.cat([rows[row, :GENERAL_SIZE], singles[row, slot]], 1)).relu()
        links = self.pair_in(2 * torch.cat([pairs[pair_row, one, other], pairs[pair_row, other, one]], 1)).relu()
        for pair, ends, update in zip(self.pairs, self.ends, self.updates, strict=True):
            as_receiver, as_sender = ends(trains).chunk(2, 1)
            messages = (pair(links) + as_receiver.index_select(0, to) + as_sender.index_select(0, source)).relu()
            trains = trains + update(torch.cat([trains, torch.zeros_like(trains).index_add(0, to, messages)], 1))
        padded = trains.new_zeros(len(rows), SHOWN, trains.shape[1]).index_put((row, slot), trains)
        cost, fatal_logit = self.head(torch.cat([padded[:, 0], padded.sum(1) / 4, padded.amax(1)], 1)).unbind(1)
        return cost, fatal_logit

    def expected_cost(self, rows: Tensor) -> Tensor:
        """Return each action's cost with its risk of deadlock. A wait has none, and under the mask nothing has."""
        cost, fatal_logit = self(rows)
        waits = rows[:, routes.IS_WAIT] > 0
        masked = rows[:, routes.MASKED] > 0
        impatience = STANDSTILL_COST * rows[:, routes.STILL_FOR] ** 2 + LONG_WAIT_COST * rows[:, routes.WAITED] ** 2
        risk = torch.where(masked, 0.0, FATAL_COST * fatal_logit.sigmoid())
        total: Tensor = cost + torch.where(waits, impatience, risk)
        return total


class RouteImitation(SupervisedLearner):
    """Fits a route network to the teacher's costs."""

    options: ImitationOptions
    keeps_best = False  # the loss is supervised, and validation sees only one of the environments

    def __init__(self, options: ImitationOptions, task: Task) -> None:
        self.railways = [task.railway]
        if options.also:
            assert task.load_railway
            self.railways += map(task.load_railway, options.also)
        for railway in self.railways:
            require_rulebook(railway, (Routing,), "algo.also")
            require(not railway.rules.disturbed, f"{railway.name}: the teacher would foresee its disturbances")
        with seeded(task.random):
            network = RouteNetwork(options.hidden, options.rounds)
        space = Box(0, FULL_BYTE, (CHOICES, WIDTH), np.uint8)
        super().__init__(options, task, network, ReplayBuffer(space, options.replay, CHOICES, CHOICES))
        self.layouts_drawn = 0

    def collect(self, samples: int) -> None:
        goal = self.buffer.count + samples
        for _ in range(self.options.fresh):  # a railway may offer no decision at all
            if self.buffer.count < goal:
                self.layouts_drawn += 1
                self._collect_from(self.railways[self.layouts_drawn % len(self.railways)])

    def _collect_from(self, source: Railway) -> None:
        """Draw a training layout from `source`, and store the teacher's labels for a few episodes on it."""
        random = self.task.random
        layout_seed, *seeds = random.integers(EVALUATION_SEEDS, SEEDS, 1 + EPISODES_PER_LAYOUT).tolist()
        difficulty = min(self.task.difficulty(self.task.progress), random.uniform(0.3, 1.5))  # easier ones stay in
        railway = source.of_episode(layout_seed, TRAINING_START, difficulty)
        crowded = len(railway.trains) > MAX_SEARCHED_TRAINS
        share = CROWD_LABELLED_SHARE if crowded else 1.0
        for seed in seeds[:1] if crowded else seeds:
            masked = crowded or self.task.safety or random.random() < MASKED_SHARE
            simulation = Simulation(railway, seed, masked, split=TRAINING_START, logged=False)
            rows, costs = label_episode(simulation, MAX_SAMPLES_PER_EPISODE, share, self.options.straying)
            if crowded:
                costs[costs > 0] *= CROWD_WEIGHT
            else:
                costs[:, 0] += self.options.wait_cost
            self.buffer.add(rows, costs != ABSENT, costs)

    def losses(self, observations: Tensor, masks: Tensor, targets: Tensor) -> dict[str, Tensor]:
        costs, fatal_logits = self.network(observations[masks] / FULL_BYTE)
        safe = targets >= 0
        errors = torch.where(safe, torch.zeros_like(targets).masked_scatter(masks, costs) - targets, 0.0)
        # Only the differences within a decision matter.
        errors = (errors - errors.sum(1, keepdim=True) / safe.sum(1, keepdim=True))[safe]
        fatal = (targets[masks] == FATAL).float()
        if fatal.any():
            self.logged.add(fatal_moves_missed=fatal[fatal_logits < 0].sum() / fatal.sum())
        return {
            "cost_loss": huber_loss(errors, torch.zeros_like(errors), delta=HUBER_DELTA),
            "fatal_loss": binary_cross_entropy_with_logits(fatal_logits, fatal),
        }


class RoutePolicy(TrainedPolicy):
    """Takes the allowed action of least expected cost."""

    value_name = "Minus the expected cost"

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        options = ImitationOptions(**checkpoint.algo)
        with torch.device("meta"):  # allocates nothing until the weights are known to fit
            self.network = RouteNetwork(options.hidden, options.rounds)
        load_weights(self.network, checkpoint.weights, assign=True)

    def modules(self) -> dict[str, nn.Module]:
        return {"actor": self.network}

    def fits(self, shape: Shape, actions: int) -> bool:
        return bool(listed_shape(shape)[1:] == self.checkpoint.shape[1:])  # any number of rows, one for each action

    def choose(self, observations: Array, masks: Array) -> Array:
        actions: Array = self.action_values(observations, masks).argmax(axis=1)
        return actions

    def action_values(self, observations: Array, masks: Array) -> Array:
        costs = np.full(masks.shape, np.inf, np.float32)
        allowed = masks != 0
        with torch.inference_mode():
            expected: Tensor = self.network.expected_cost(torch.from_numpy(observations[allowed]))
        costs[allowed] = expected.numpy()
        return -costs


IMITATION_METHODS.add("routes", Algorithm(RouteImitation, RoutePolicy, ImitationOptions), RouteImitation)
