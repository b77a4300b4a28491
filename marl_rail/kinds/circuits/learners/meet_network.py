"""The actor-critic network on `obs=meet`, after the Train Operations Simulator's description."""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor, nn

from marl_rail.kinds.circuits.observation import CIRCUIT, OWN, POSITION, RIVAL, SEGMENT, TRAINS, WAIT

FIRST_COME_LOGIT = 1.0  # an untrained actor leans to the rule that is known to work
WAIT_GAIN = 4.0  # the two waits differ by little on their scale, and matter most


class MeetNetwork(nn.Module):
    """An actor and a critic share two layers over features of the trains' positions in their cycles."""

    def __init__(self, fleet: Sequence[int], places: int, knots: int, embedding: int, hidden: int) -> None:
        super().__init__()
        self.fleet = list(fleet)
        self.knots = knots
        trains = sum(fleet)
        self.heads = [0, *accumulate(fleet)][:-1]
        # The train ahead of each, in its own circuit.
        self.ahead = [
            head + (position - 1) % count
            for head, count in zip(self.heads, fleet, strict=True)
            for position in range(count)
        ]
        self.segments = nn.Embedding(places, 2 * embedding)
        self.circuits = nn.Embedding(len(fleet), embedding)
        splines = (2 * len(fleet) + 2) * knots
        inputs = splines + 4 * embedding + 3 * trains + len(fleet) ** 2 + 2 * (RIVAL - OWN - 1) + 1
        self.shared = nn.Sequential(nn.Linear(inputs, 2 * hidden), nn.ReLU(), nn.Linear(2 * hidden, hidden), nn.ReLU())
        self.actor, self.critic = (
            nn.Sequential(nn.Linear(hidden, hidden // 2), nn.ReLU(), nn.Linear(hidden // 2, 1)) for _ in range(2)
        )

    def _splines(self, positions: Tensor, groups: Tensor, count: int) -> Tensor:
        """Return linear B-splines around the cycle, summed over the positions of each group."""
        scaled = positions * self.knots
        below = scaled.floor()
        sums = positions.new_zeros(len(positions), count * self.knots)
        first = groups * self.knots
        sums.scatter_add_(1, first + below.long() % self.knots, 1 - (scaled - below))
        return sums.scatter_add_(1, first + (below.long() + 1) % self.knots, scaled - below)

    def features(self, observations: Tensor) -> Tensor:
        """Return the inputs of the shared layers, a row for each observation."""
        circuits = len(self.fleet)
        trains = sum(self.fleet)
        positions = observations[:, TRAINS : TRAINS + trains]
        waiting = observations[:, TRAINS + trains :]
        heads = positions[:, self.heads]
        deciding = observations[:, [OWN + POSITION, RIVAL + POSITION]]
        own_circuit = [number for number, count in enumerate(self.fleet) for _ in range(count)]
        groups = torch.tensor([*own_circuit, *range(circuits, 2 * circuits + 2)])
        parts = [
            self._splines(torch.cat([positions, heads, deciding], 1), groups, 2 * circuits + 2),
            0.3 * self.segments(observations[:, SEGMENT].long()),
            0.3 * self.circuits(observations[:, [OWN + CIRCUIT, RIVAL + CIRCUIT]].long()).flatten(1),
            positions - 0.5,
            waiting,
            (positions[:, self.ahead] - positions) % 1,
            ((heads[:, :, None] - heads[:, None, :]) % 1).flatten(1),
            observations[:, OWN + POSITION : RIVAL],
            observations[:, RIVAL + POSITION : TRAINS],
            WAIT_GAIN * (observations[:, OWN + WAIT] - observations[:, RIVAL + WAIT])[:, None],
        ]
        return torch.cat(parts, 1)

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logit of the first train's going first, and the state's value."""
        shared = self.shared(self.features(observations))
        return self.actor(shared)[:, 0] + FIRST_COME_LOGIT, self.critic(shared)[:, 0]
