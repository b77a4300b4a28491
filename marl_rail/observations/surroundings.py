"""Find the places around a train, and the edges between them. The work does not grow with the railway."""

from typing import NamedTuple

import numpy as np

from marl_rail._compile.by_reference import passed_by_reference
from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.events.track import actions_from, tracks_of
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import ARRIVED, State
from marl_rail.sim.tables import Array, record

FOLLOWS, SHARES = range(2)  # the second node of an edge follows the first, or shares a track with it
EDGES_PER_NODE = 4
MAX_MATES = 12  # of the places on a resource that has more, only those with a train join the graph

NODE = record(
    "place",
    "earlier_mate",  # the last node before it that has the same resource, or NONE
    *("reached_by", "steps"),  # the train whose search last came here, and after how many moves
)


class Adjacency(NamedTuple):
    """The neighbours of place p are `neighbours[first[p] : first[p + 1]]`."""

    first: Array
    neighbours: Array


@passed_by_reference
class Surroundings(NamedTuple):
    """The working space for one graph at a time."""

    first: Array  # as in Adjacency
    neighbours: Array
    nodes: Array  # NODE, the nearest first
    queue: Array  # room for a search among the nodes
    node_in: Array  # for each place, 1 more than its node, so that 0 stands for none
    last_node_on: Array  # likewise for each resource


def track_links(rulebook: Rulebook) -> Adjacency:
    """Return each place's neighbours: first those that follow it, then those on its track, then those before it."""
    before, action = np.nonzero(rulebook.successors != NONE)
    after = rulebook.successors[before, action]
    pairs = [(before, after), *_mates(rulebook.places["resource"]), (after, before)]
    places = np.concatenate([place for place, _ in pairs])
    neighbours = np.concatenate([neighbour for _, neighbour in pairs])
    order = np.argsort(places, kind="stable")
    return Adjacency(np.searchsorted(places[order], np.arange(len(rulebook.places) + 1)), neighbours[order])


def _mates(resources: Array) -> list[tuple[Array, Array]]:
    """Return all pairs of places that have the same resource, unless that has too many."""
    places = np.argsort(resources, kind="stable")
    places = places[np.bincount(resources)[resources[places]] <= MAX_MATES]
    pairs = []
    for apart in range(1, MAX_MATES):
        same = resources[places[apart:]] == resources[places[:-apart]]
        if not same.any():
            break
        one = places[:-apart][same]
        other = places[apart:][same]
        pairs += [(one, other), (other, one)]
    return pairs


def new_surroundings(rulebook: Rulebook, links: Adjacency, nodes: int) -> Surroundings:
    """Return empty working space for graphs of so many nodes."""
    return Surroundings(
        *links,
        nodes=np.empty(nodes, NODE),
        queue=np.empty(nodes, np.int64),
        node_in=np.zeros(len(rulebook.places), np.int16),
        last_node_on=np.zeros(len(rulebook.resources), np.int16),
    )


@inline
def node_of(around: Surroundings, place: int) -> int:
    """Return the node of a place, or NONE if it is outside the graph."""
    return int(around.node_in[place] - 1)


@inline
def _include(rulebook: Rulebook, around: Surroundings, count: int, place: int) -> int:
    """Give the place a node if it has none and there is room. Return the number of nodes."""
    if count == len(around.nodes) or around.node_in[place]:
        return count
    resource = rulebook.places[place].resource
    node = around.nodes[count]
    node.place = place
    node.earlier_mate = around.last_node_on[resource] - 1
    node.reached_by = NONE
    around.node_in[place] = count + 1
    around.last_node_on[resource] = count + 1
    return count + 1


@inner
def find_nodes(rulebook: Rulebook, state: State, train: int, around: Surroundings) -> int:
    """Take the train's place, those that its moves lead to, and then the nearest others. Return their number."""
    count = _include(rulebook, around, 0, state.trains[train].place)
    if state.trains[train].status != ARRIVED:
        for action in rulebook.actions_of(state, train):
            target = rulebook.target_of(state, train, action)
            if target != NONE:
                count = _include(rulebook, around, count, target)
    done = 0
    while done < count < len(around.nodes):
        place = around.nodes[done].place
        done += 1
        for track in tracks_of(rulebook, rulebook.places[place].resource):
            holder = state.tracks[track].train
            if holder != NONE:
                count = _include(rulebook, around, count, state.trains[holder].place)
        for link in range(around.first[place], around.first[place + 1]):
            count = _include(rulebook, around, count, around.neighbours[link])
    return count


@inline
def _add_edge(edges: Array, count: int, one: int, other: int, relation: int) -> int:
    if count == len(edges):
        return count
    edges[count, 0] = one
    edges[count, 1] = other
    edges[count, 2] = relation
    return count + 1


@inner
def list_edges(rulebook: Rulebook, around: Surroundings, nodes: int, edges: Array) -> None:
    """Write each edge once, and NONE after the last. If there are too many, those that share far tracks are lost."""
    for k in range(edges.size):
        edges.flat[k] = NONE
    count = 0
    for node in range(nodes):
        place = around.nodes[node].place
        for action in actions_from(rulebook, place):
            successor = rulebook.successors[place, action]
            if successor != NONE and node_of(around, successor) != NONE:
                count = _add_edge(edges, count, node, node_of(around, successor), FOLLOWS)
    for node in range(nodes):
        mate = around.nodes[node].earlier_mate
        while mate != NONE:
            count = _add_edge(edges, count, mate, node, SHARES)
            mate = around.nodes[mate].earlier_mate


@inline
def clear_nodes(rulebook: Rulebook, around: Surroundings, nodes: int) -> None:
    """Make the working space ready for the next graph."""
    for node in range(nodes):
        place = around.nodes[node].place
        around.node_in[place] = 0
        around.last_node_on[rulebook.places[place].resource] = 0
