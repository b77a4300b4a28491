"""Message passing for the GNN: mean aggregation over the neighbours under each relation, as in R-GCN."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from marl_rail._compile.jit import inline, kernel
from marl_rail.errors import require
from marl_rail.observations.surroundings import FOLLOWS
from marl_rail.sim.tables import Array

RELATIONS = 4  # in which another node may stand to a node
ITSELF, AHEAD, BEHIND, BESIDE = range(RELATIONS)


class Bags(NamedTuple):
    """Bag k is a weighted sum of the rows `rows[starts[k] : starts[k + 1]]` of some table."""

    rows: Tensor
    starts: Tensor
    weights: Tensor

    def sums(self, table: Tensor) -> Tensor:
        return embedding_bag(self.rows, table, self.starts, mode="sum", per_sample_weights=self.weights)


class Aggregate(torch.autograd.Function):
    """Give each node the mean state of its neighbours under each relation.

    Messages pass both ways along every edge, so the gradient is a sum over bags too. That is several times as fast as
    the scatter that autograd would use.
    """

    @staticmethod
    def forward(context: Any, states: Tensor, incoming: Bags, outgoing: Bags) -> Tensor:
        context.outgoing = outgoing
        return incoming.sums(states.detach()).view(len(states), -1)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        by_relation = gradient.reshape(len(gradient) * RELATIONS, -1)
        return context.outgoing.sums(by_relation), None, None


def neighbourhoods(edges: Tensor, first_nodes: Tensor, nodes: int) -> tuple[Bags, Bags]:
    """Join the graphs of a batch into one. Return each node's incoming messages by relation, and its outgoing ones.

    Node n has the bag `RELATIONS * n + relation` of the first, and the bag n of the second.
    """
    edge_rows = edges.cpu().numpy()
    bounds = np.append(first_nodes.cpu().numpy(), nodes)
    sizes = np.zeros(RELATIONS * nodes, np.int32)
    sizes[ITSELF::RELATIONS] = 1
    require(_count_messages(edge_rows, bounds, sizes), "an edge of the observation names a node that is not present")
    starts = sizes.cumsum(dtype=np.int32) - sizes
    rows = np.empty((2, sizes.sum()), np.int32)
    weights = np.empty(rows.shape, np.float32)
    _list_messages(edge_rows, bounds, sizes, starts.copy(), rows, weights)
    incoming = rows[0], starts, weights[0]
    outgoing = rows[1], starts[::RELATIONS].copy(), weights[1]
    return (
        Bags(*(torch.from_numpy(column).to(edges.device) for column in incoming)),
        Bags(*(torch.from_numpy(column).to(edges.device) for column in outgoing)),
    )


@inline
def _bags_of(edges: Array, graph: int, edge: int, first_node: int) -> tuple[int, int]:
    """Return the bag in which each end of an edge receives the other's message."""
    one = RELATIONS * (first_node + edges[graph, edge, 0])
    other = RELATIONS * (first_node + edges[graph, edge, 1])
    if edges[graph, edge, 2] == FOLLOWS:
        return one + AHEAD, other + BEHIND
    return one + BESIDE, other + BESIDE


@kernel
def _count_messages(edges: Array, bounds: Array, sizes: Array) -> bool:
    """Add up the size of each bag. Return False if an edge leaves its graph."""
    for graph in range(edges.shape[0]):
        nodes = bounds[graph + 1] - bounds[graph]
        for edge in range(edges.shape[1]):
            if edges[graph, edge, 0] < 0:
                continue
            if not (edges[graph, edge, 0] < nodes and 0 <= edges[graph, edge, 1] < nodes):
                return False
            one, other = _bags_of(edges, graph, edge, bounds[graph])
            sizes[one] += 1
            sizes[other] += 1
    return True


@inline
def _add_message(bag: int, mirrored_bag: int, sizes: Array, ends: Array, rows: Array, weights: Array) -> None:
    slot = ends[bag]
    ends[bag] += 1
    rows[0, slot] = mirrored_bag // RELATIONS
    weights[0, slot] = 1 / sizes[bag]
    rows[1, slot] = mirrored_bag
    weights[1, slot] = 1 / sizes[mirrored_bag]


@kernel
def _list_messages(edges: Array, bounds: Array, sizes: Array, ends: Array, rows: Array, weights: Array) -> None:
    """Fill row 0 of `rows` and `weights` for the forward pass, and row 1 for the gradient."""
    for bag in range(ITSELF, len(sizes), RELATIONS):
        _add_message(bag, bag, sizes, ends, rows, weights)
    for graph in range(edges.shape[0]):
        for edge in range(edges.shape[1]):
            if edges[graph, edge, 0] >= 0:
                one, other = _bags_of(edges, graph, edge, bounds[graph])
                _add_message(one, other, sizes, ends, rows, weights)
                _add_message(other, one, sizes, ends, rows, weights)
