"""Hand `obs=graph` to PyTorch Geometric. It needs `pip install torch_geometric`.

python -m marl_rail.train plugins=[examples/pyg_network.py] env=generated obs=graph algo.network=pyg
"""

import torch
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.nn import RGCNConv, global_max_pool

import marl_rail

FOLLOWS, SHARES, PRECEDES = range(3)  # the observation has the first two
WIDTH = 32
ROUNDS = 4


def as_pyg(observations: dict[str, Tensor]) -> Data:
    """Join a batch of observations into one graph, without the padding, and with each edge in both directions."""
    present = observations["nodes"][:, :, 0] > 0
    present[:, 0] = True  # a network is first tried out on zeros
    first_nodes = present.sum(dim=1).cumsum(dim=0) - present.sum(dim=1)
    graph, row = (observations["edges"][:, :, 0] >= 0).nonzero(as_tuple=True)
    edges = observations["edges"][graph, row]
    ends = (edges[:, :2] + first_nodes[graph, None]).T
    return Data(
        x=observations["nodes"][present],
        edge_index=torch.cat([ends, ends.flip(0)], dim=1),
        edge_type=torch.cat([edges[:, 2], torch.where(edges[:, 2] == FOLLOWS, PRECEDES, SHARES)]),
        batch=present.nonzero()[:, 0],
        targets=first_nodes[:, None] + observations["moves"].clamp(min=0),
    )


class RelationalNetwork(nn.Module):
    """An R-GCN. The head reads the node that each action leads to, and a global max pool."""

    def __init__(self, shape: dict[str, tuple[int, ...]], outputs: int) -> None:
        super().__init__()
        self.embed = nn.Linear(shape["nodes"][1], WIDTH)
        self.rounds = nn.ModuleList(RGCNConv(WIDTH, WIDTH, num_relations=3) for _ in range(ROUNDS))
        self.head = nn.Sequential(nn.Linear((shape["moves"][0] + 1) * WIDTH, 64), nn.ReLU(), nn.Linear(64, outputs))

    def forward(self, observations: dict[str, Tensor]) -> Tensor:
        graph = as_pyg(observations)
        states = self.embed(graph.x).relu()
        for layer in self.rounds:
            states = states + layer(states, graph.edge_index, graph.edge_type).relu()
        maxima = global_max_pool(states, graph.batch)
        values: Tensor = self.head(torch.cat([states[graph.targets].flatten(1), maxima], dim=1))
        return values


marl_rail.register_network("pyg", RelationalNetwork)
