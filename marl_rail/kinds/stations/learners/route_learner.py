"""Learn what each action costs, and whether it is fatal, from a judge that searches."""

from collections import Counter

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, huber_loss

from marl_rail.errors import require
from marl_rail.formats.checkpoint import Checkpoint
from marl_rail.kinds.stations.learners.route_judge import (
    ABSENT,
    FATAL,
    FULL_BYTE,
    MAX_SEARCHED_TRAINS,
    new_judgements,
    teach,
)
from marl_rail.kinds.stations.learners.route_network import RouteNetwork
from marl_rail.kinds.stations.sim.rulebook import Routing
from marl_rail.learners.base import EVALUATION_SEEDS, LearnerInTurn, Task
from marl_rail.learners.gradient import GradientLearner
from marl_rail.learners.imitation.options import ImitationOptions
from marl_rail.learners.trained import TrainedPolicy
from marl_rail.models.tensors import load, part, seeded
from marl_rail.railway.model import Railway
from marl_rail.railway.splits import TRAINING_START
from marl_rail.sim.registry import require_rulebook
from marl_rail.sim.simulation import SEEDS, Simulation
from marl_rail.sim.tables import Array

EPISODES_PER_LAYOUT = 3  # drawing a layout takes as long as judging an episode
MAX_PER_EPISODE = 120
JUDGED_IN_A_CROWD = 0.4  # each takes whole rollouts
CROWD_WEIGHT = 0.3  # rollouts are so noisy that they would drown the exact lessons
MASKED_SHARE = 0.15  # of the episodes with few trains
OUTLIER = 3.0  # a cost further off than this counts only linearly


class RouteImitation(GradientLearner, LearnerInTurn):
    """This learner keeps a store of the judge's lessons, and fits a route network to them."""

    keeps_best = False  # the loss is supervised, and validation sees only one of the environments

    def __init__(self, options: ImitationOptions, task: Task) -> None:
        self.options = options
        self.task = task
        self.railways = [task.railway]
        if options.also:
            assert task.load_railway
            self.railways += map(task.load_railway, options.also)
        for railway in self.railways:
            require_rulebook(railway, (Routing,), "algo.also")
            require(not railway.rules.disturbed, f"{railway.name}: the teacher would foresee its disturbances")
        with seeded(task.random):
            super().__init__(RouteNetwork(options.hidden, options.rounds))
        self.lessons = new_judgements(options.replay)
        self.count = 0
        self.wanted = 0
        self.turn = 0
        self.tally: Counter[str] = Counter()
        self.loss = 0.0

    def learn(self, progress: float) -> None:
        self.wanted += self.options.fresh
        for _ in range(self.options.fresh):  # a railway may offer no decision at all
            if self.count < self.wanted:
                self.turn += 1
                self._gather(self.railways[self.turn % len(self.railways)], self.task.difficulty(progress))
        if self.count:
            self._update(self.options.rate_at(progress))

    def _gather(self, source: Railway, difficulty: float) -> None:
        """Draw a layout from `source`, and store the judge's lessons from a few episodes on it."""
        random = self.task.random
        layout_seed, *seeds = random.integers(EVALUATION_SEEDS, SEEDS, 1 + EPISODES_PER_LAYOUT).tolist()
        # Easier layouts stay in the mix.
        railway = source.of_episode(layout_seed, difficulty=min(difficulty, random.uniform(0.3, 1.5)))
        crowded = len(railway.trains) > MAX_SEARCHED_TRAINS
        for seed in seeds[:1] if crowded else seeds:
            masked = crowded or self.task.safety or random.random() < MASKED_SHARE
            simulation = Simulation(railway, seed, masked, split=TRAINING_START)
            new = teach(simulation, MAX_PER_EPISODE, JUDGED_IN_A_CROWD if crowded else 1.0, self.options.straying)
            if crowded:
                new.costs[new.costs > 0] *= CROWD_WEIGHT
            else:
                new.costs[:, 0] += self.options.wait_cost
            slots = (self.count + np.arange(len(new.costs))) % self.options.replay
            self.lessons.rows[slots], self.lessons.costs[slots] = new
            self.count += len(slots)

    def _update(self, learning_rate: float) -> None:
        chosen = self.task.random.integers(min(self.count, self.options.replay), size=self.options.batch_size)
        costs = torch.from_numpy(self.lessons.costs[chosen])
        given = costs != ABSENT
        safe = costs >= 0
        cost, doom = self.network(torch.from_numpy(self.lessons.rows[chosen])[given] / FULL_BYTE)
        predicted = torch.zeros_like(costs).masked_scatter(given, cost)
        error = torch.where(safe, predicted - costs, 0.0)
        # Only the differences within a decision matter.
        error = (error - error.sum(1, keepdim=True) / safe.sum(1, keepdim=True))[safe]
        fatal = (costs[given] == FATAL).float()
        loss = huber_loss(error, torch.zeros_like(error), delta=OUTLIER) + binary_cross_entropy_with_logits(doom, fatal)
        self.descend(loss, learning_rate)
        self.loss += loss.item()
        self.tally.update(updates=1, fatal=int(fatal.sum()), missed=int(fatal[doom < 0].sum()))

    def metrics(self) -> dict[str, float]:
        tally = self.tally
        loss = self.loss
        self.tally = Counter()
        self.loss = 0.0
        return {
            "lessons": self.count,
            "loss": loss / max(1, tally["updates"]),
            "fatal_moves_missed": tally["missed"] / max(1, tally["fatal"]),
        }


class RoutePolicy(TrainedPolicy):
    """This policy takes the allowed action of least expected cost."""

    row_for_each_action = True
    value_name = "Minus the expected cost"

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__(checkpoint)
        options = ImitationOptions(**checkpoint.algo)
        with torch.device("meta"):  # allocates nothing until the weights are known to fit
            self.network = RouteNetwork(options.hidden, options.rounds)
        load(self.network, part(checkpoint.weights), assign=True)

    def modules(self) -> dict[str, nn.Module]:
        return {"actor": self.network}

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
