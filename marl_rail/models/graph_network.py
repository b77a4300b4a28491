"""A graph neural network (GNN) for `obs=graph`. Its weights fit any number of nodes and of actions."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from marl_rail.errors import require
from marl_rail.models.dense_networks import normalised_layer
from marl_rail.models.messages import RELATIONS, Aggregate, neighbourhoods
from marl_rail.observations.arrays import Shape
from marl_rail.sim.state import WAIT


class GraphNetwork(nn.Module):
    """A relational GNN of `depth` rounds. An action is scored from its target node, the train's own and a max pool.

    The last outputs are the actions' scores. Any outputs before them, or too few for the actions, describe the state.
    """

    def __init__(self, shape: Shape, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        has_the_parts = isinstance(shape, Mapping) and shape.keys() >= {"nodes", "edges", "moves"}
        require(has_the_parts, "algo.network=graph needs an observation with nodes, edges and moves, as obs=graph has")
        assert isinstance(shape, Mapping)
        actions = shape["moves"][0]
        self.scores_moves = outputs >= actions
        state_outputs = outputs - actions if self.scores_moves else outputs
        self.embed = nn.Linear(shape["nodes"][1], width)
        self.rounds = nn.ModuleList(nn.Linear(RELATIONS * width, width) for _ in range(depth))
        self.summary = normalised_layer(2 * width, 2 * width)
        self.state_head = nn.Linear(2 * width, state_outputs) if state_outputs else None
        if self.scores_moves:
            self.move_head = nn.Sequential(normalised_layer(3 * width, 2 * width), nn.Linear(2 * width, 1))

    def forward(self, observations: Mapping[str, Tensor]) -> Tensor:
        present = observations["nodes"][:, :, 0] > 0
        present[:, 0] = True  # even in an empty observation
        counts = present.sum(dim=1)
        first_nodes = counts.cumsum(dim=0) - counts
        in_use = present.flatten().nonzero()[:, 0]
        states = self.embed(observations["nodes"].flatten(0, 1).index_select(0, in_use)).relu()
        incoming, outgoing = neighbourhoods(observations["edges"], first_nodes, len(states))
        for layer in self.rounds:
            messages = Aggregate.apply(states, incoming, outgoing)  # type: ignore[no-untyped-call]
            states = states + layer(messages).relu()

        all_nodes = torch.arange(len(states), device=states.device)
        maxima = embedding_bag(all_nodes, states, first_nodes, mode="max")
        moves = observations["moves"]
        targets = states[first_nodes[:, None] + moves.clamp(min=0)]  # a wait's is the own place
        # For a train that is outside, waiting and entering both lead to node 0. Node states are never negative, so
        # the negated one stands for waiting outside. A learned marker would not fit the stored weights.
        signs = torch.ones_like(moves)
        signs[:, WAIT] = torch.where((moves[:, 1:] == 0).any(dim=1), -1, 1)
        targets = signs[:, :, None] * targets
        summary = self.summary(torch.cat([targets[:, WAIT], maxima], dim=1))
        outputs = [] if self.state_head is None else [self.state_head(summary)]
        if self.scores_moves:
            beside_each = summary[:, None].expand(-1, moves.shape[1], -1)
            outputs.append(self.move_head(torch.cat([targets, beside_each], dim=2))[:, :, 0])
        return torch.cat(outputs, dim=1)
