"""A GNN over the trains, which scores one row of `obs=routes`."""

import torch
from torch import Tensor, nn

from marl_rail.kinds.stations.observations import routes
from marl_rail.kinds.stations.observations.routes import GENERAL_SIZE, PAIR_SIZE, SHOWN, SINGLE_SIZE, SINGLES_END

FATAL_COST = 12.0  # in waits
# Nothing that is learned can outweigh these for long, so the policy cannot wait for ever.
STANDSTILL_COST = 2 * FATAL_COST
LONG_WAIT_COST = 2 * FATAL_COST


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


class RouteNetwork(nn.Module):
    """Trains are the nodes of a graph, and they pass messages along their pairs for some `rounds`."""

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
