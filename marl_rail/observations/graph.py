"""The track around a train as a graph. Its features are plain facts: none comes from the safety mask or a planner."""

from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Dict

from marl_rail._compile.jit import hot_kernel, inline, inner
from marl_rail.errors import require_whole
from marl_rail.observations.arrays import Seen
from marl_rail.observations.base import Observation, blank
from marl_rail.observations.names import prefixed
from marl_rail.observations.surroundings import (
    EDGES_PER_NODE,
    Surroundings,
    clear_nodes,
    find_nodes,
    list_edges,
    new_surroundings,
    node_of,
    track_links,
)
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.events.track import actions_from, opens_at, tracks_of
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.snapshot import NO_SCRATCH
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, WAIT, State, open_state
from marl_rail.sim.tables import NEVER, Array

NODE_MEANINGS = {
    "present": "1 for a place, and 0 in the rows that are not in use",
    "exit": "No place follows this one",
    "spare_tracks": "How many tracks the place has besides one",
    "same_direction": "The place has the direction of the train's own place",
    "own_place": "The train that decides is here",
    "own_way": "Its shortest way leads through here",
    "own_reach": "Some way to its goal leads through here. The sooner it does, the nearer this is to 1",
    "own_distance": "The distance from here to its goal, or 1 if that cannot be reached",
    "other_here": "Another train is in this place",
    "opposing_here": "Another train is on this track, in the other direction",
    "held": "The share of the tracks that other trains hold",
    "closed": "No track is free now",
    "distance": "For the train in this place, whichever it is, the distance to its goal",
    "due": "That train has yet to decide at this tick",
    "ready_in": "The time until that train may move",
    "waited": "How long that train has waited",
    "broken": "That train has broken down",
    "priority": "The weight of that train's delay",
    "ways_along": "How many other trains' shortest ways lead through this place",
    "ways_against": "How many other trains' shortest ways lead through it in the other direction",
    "reach_along": "How many other trains have any way through this place",
    "reach_against": "How many other trains have any way through it in the other direction",
    "nearest_along": "The sooner another train can be in this place, the nearer this is to 1",
    "nearest_against": "The same for a train in the other direction",
}
FEATURES = tuple(NODE_MEANINGS)
EDGE_MEANINGS = {
    "source": "The node at which the edge begins, or -1 in the rows that are not in use",
    "target": "The node at which it ends",
    "relation": "0 if the target follows the source, and 1 if they share a track",
}
MOVE_MEANINGS = {
    "wait": "The node that waiting leads to, which is 0",
    "move_N": "The node that the action N leads to, or -1",
}
(
    PRESENT, EXIT, SPARE_TRACKS, SAME_DIRECTION,
    OWN_PLACE, OWN_WAY, OWN_REACH, OWN_DISTANCE,
    OTHER_HERE, OPPOSING_HERE, HELD, CLOSED,
    DISTANCE, DUE, READY_IN, WAITED, BROKEN, PRIORITY,
    WAYS_ALONG, WAYS_AGAINST, REACH_ALONG, REACH_AGAINST, NEAREST_ALONG, NEAREST_AGAINST,
) = range(len(FEATURES))  # fmt: skip

DEFAULT_NODES = 96
MAX_NODES = 4096  # so that a node's number fits into 16 bits
HALF_FAR = 8  # places at which a distance counts as a half
HALF_LONG = 3  # likewise for a time, in the ticks of a typical place
ONE_TRAIN = 0.25  # what each adds to a count


class Units(NamedTuple):
    """The distance and the time at which a feature is a half."""

    distance: float
    ticks: float


class GraphObservation(Observation):
    """A train sees the nearest places as `nodes`, their `edges`, and in `moves` the node that each action leads to.

    Node 0 is its own place. An edge is two nodes and FOLLOWS or SHARES. A missing edge or move is -1.
    A train that is outside has the place that it will enter as node 0, so a move other than waiting leads there.
    """

    has_picture = False
    default_network = "graph"
    feature_meanings = prefixed("nodes", NODE_MEANINGS) | prefixed("edges", EDGE_MEANINGS)
    feature_meanings |= prefixed("moves", MOVE_MEANINGS)
    option_meanings: ClassVar = {
        "nodes": "The most places that a train sees",
    }

    def __init__(self, railway: Railway, nodes: int = DEFAULT_NODES) -> None:
        super().__init__(railway)
        require_whole(railway.actions, MAX_NODES, nodes=nodes)
        self.nodes = nodes
        self.space = _space(nodes, railway.actions)
        self._links = track_links(self.rulebook)
        ticks_a_place = max(1.0, float(self.rulebook.reader.typical_stay()))
        distance_a_place = ticks_a_place if self.rulebook.distances_are_ticks else 1.0
        self._units = Units(HALF_FAR * distance_a_place, HALF_LONG * ticks_a_place)

    def feature_names(self) -> dict[str, list[str]]:
        moves = ["wait", *(f"move_{action}" for action in range(1, self.railway.actions))]
        return {"nodes": list(FEATURES), "edges": list(EDGE_MEANINGS), "moves": moves}

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Seen) -> None:
        around = new_surroundings(self.rulebook, self._links, self.nodes)  # anew, since threads share an observation
        parts = out["nodes"], out["edges"], out["moves"]
        memory, episodes = self.rulebook.as_known(memory, episodes)
        _fill(self.rulebook, memory, NO_SCRATCH, episodes, trains, around, self._units, *parts)


@cache
def _space(nodes: int, actions: int) -> Dict:
    """Make each space once, which takes longer than all else on a new layout."""
    return Dict(
        {
            "nodes": Box(0, 1, (nodes, len(FEATURES)), np.float32),
            "edges": Box(NONE, nodes - 1, (EDGES_PER_NODE * nodes, 3), np.int16),
            "moves": Box(NONE, nodes - 1, (actions,), np.int16),
        }
    )


@inline
def _squashed(value: float, half: float) -> float:
    """Map a value of 0 or more to between 0 and 1."""
    return value / (value + half)


@inline
def _count_one(features: Array, node: int, column: int) -> None:
    features[node, column] = min(1.0, features[node, column] + ONE_TRAIN)


@inline
def _describe_train(
    rulebook: Rulebook, state: State, train: int, node: int, around: Surroundings, units: Units, features: Array
) -> None:
    own = state.trains[train]
    now = state.clock[0].now
    distance = rulebook.distance_to_goal(state, train, own.place, len(around.nodes))
    features[node, DISTANCE] = _squashed(distance, units.distance)
    features[node, READY_IN] = _squashed(max(0, own.ready - now), units.ticks)
    features[node, WAITED] = _squashed(max(0, now - own.ready), units.ticks)
    features[node, BROKEN] = own.broken_until > now
    features[node, PRIORITY] = 1 / rulebook.services[train].priority


@inline
def _mark_way(
    rulebook: Rulebook, state: State, train: int, is_own: bool, around: Surroundings, features: Array
) -> None:
    """Mark the train's shortest way, as far as it stays within the graph."""
    waypoint = rulebook.next_waypoint(state, train)
    for _ in range(len(around.nodes)):
        node = NONE if waypoint == NONE else node_of(around, rulebook.place_at(waypoint))
        if node == NONE:
            return
        if is_own:
            features[node, OWN_WAY] = 1
        else:
            _count_one(features, node, WAYS_ALONG)
        waypoint = rulebook.waypoint_after(state, train, waypoint)


@inline
def _mark_reach(
    rulebook: Rulebook, state: State, train: int, is_own: bool, around: Surroundings, features: Array
) -> None:
    """Mark all nodes on any of the train's ways to its goal, by a breadth-first search from where it stands."""
    nodes = around.nodes
    start = node_of(around, state.trains[train].place)
    nodes[start].reached_by = train
    nodes[start].steps = 0
    around.queue[0] = start
    done = 0
    queued = 1
    while done < queued:
        here = nodes[around.queue[done]]
        done += 1
        for action in actions_from(rulebook, here.place):
            place = rulebook.successors[here.place, action]
            node = NONE if place == NONE else node_of(around, place)
            if node == NONE or nodes[node].reached_by == train:
                continue
            nodes[node].reached_by = train
            if rulebook.distance_to_goal(state, train, place, len(nodes)) == NEVER:
                continue
            nodes[node].steps = here.steps + 1
            around.queue[queued] = node
            queued += 1
            nearness = 1 - _squashed(here.steps, HALF_FAR)
            if is_own:
                features[node, OWN_REACH] = nearness
            else:
                _count_one(features, node, REACH_ALONG)
                features[node, NEAREST_ALONG] = max(features[node, NEAREST_ALONG], nearness)


@inner
def _add_train(
    rulebook: Rulebook, state: State, train: int, is_own: bool, around: Surroundings, units: Units, features: Array
) -> None:
    _describe_train(rulebook, state, train, node_of(around, state.trains[train].place), around, units, features)
    _mark_way(rulebook, state, train, is_own, around, features)
    _mark_reach(rulebook, state, train, is_own, around, features)


@inner
def _describe_place(
    rulebook: Rulebook, state: State, train: int, node: int, around: Surroundings, units: Units, features: Array
) -> None:
    """Fill in what the deciding train sees of one node, and add the other trains that stand in it."""
    number = around.nodes[node].place
    place = rulebook.places[number]
    tracks = rulebook.resources[place.resource].tracks
    distance = rulebook.distance_to_goal(state, train, number, len(around.nodes))
    features[node, PRESENT] = 1
    features[node, EXIT] = place.last_action < place.first_action
    features[node, SPARE_TRACKS] = 1 - 1 / tracks
    features[node, SAME_DIRECTION] = place.direction == rulebook.places[state.trains[train].place].direction
    features[node, OWN_DISTANCE] = 1.0 if distance == NEVER else _squashed(distance, units.distance)
    features[node, CLOSED] = opens_at(rulebook, state, place.resource) > state.clock[0].now
    others = 0
    for track in tracks_of(rulebook, place.resource):
        other = state.tracks[track].train
        if other in (NONE, train):
            continue
        others += 1
        if state.trains[other].place == number and state.trains[other].status == ON_RAILWAY:
            features[node, OTHER_HERE] = 1
            _add_train(rulebook, state, other, False, around, units, features)
        elif rulebook.places[state.trains[other].place].direction != place.direction:
            features[node, OPPOSING_HERE] = 1
    features[node, HELD] = others / tracks


@inline
def _mark_opposing(rulebook: Rulebook, around: Surroundings, count: int, features: Array) -> None:
    """Note what comes along each place as coming against the places of the other direction on its track."""
    for node in range(count):
        direction = rulebook.places[around.nodes[node].place].direction
        mate = around.nodes[node].earlier_mate
        while mate != NONE:
            if rulebook.places[around.nodes[mate].place].direction != direction:
                for along in (WAYS_ALONG, REACH_ALONG, NEAREST_ALONG):
                    against = along + 1
                    features[node, against] = max(features[node, against], features[mate, along])
                    features[mate, against] = max(features[mate, against], features[node, along])
            mate = around.nodes[mate].earlier_mate


@inline
def _mark_due(state: State, train: int, around: Surroundings, features: Array) -> None:
    for slot in range(state.clock[0].due):
        other = state.due[slot]
        node = node_of(around, state.trains[other].place)
        if node != NONE and (other == train or state.trains[other].status == ON_RAILWAY):
            features[node, DUE] = 1


@inline
def _list_moves(rulebook: Rulebook, state: State, train: int, around: Surroundings, moves: Array) -> None:
    for action in range(len(moves)):
        moves[action] = NONE
    moves[WAIT] = 0
    if state.trains[train].status != ARRIVED:
        for action in rulebook.actions_of(state, train):
            target = rulebook.target_of(state, train, action)
            if target != NONE:
                moves[action] = node_of(around, target)


@hot_kernel
def _fill(
    rulebook: Rulebook,
    memory: Array,
    scratch: Array,
    episodes: Array,
    trains: Array,
    around: Surroundings,
    units: Units,
    nodes: Array,
    edges: Array,
    moves: Array,
) -> None:
    for row in range(len(trains)):
        state = open_state(rulebook, memory[episodes[row]], scratch)
        train = trains[row]
        features = nodes[row]
        blank(features)
        count = find_nodes(rulebook, state, train, around)
        for node in range(count):
            _describe_place(rulebook, state, train, node, around, units, features)
        features[0, OWN_PLACE] = 1
        if state.trains[train].status != ARRIVED:
            _add_train(rulebook, state, train, True, around, units, features)
        _mark_opposing(rulebook, around, count, features)
        _mark_due(state, train, around, features)
        list_edges(rulebook, around, count, edges[row])
        _list_moves(rulebook, state, train, around, moves[row])
        clear_nodes(rulebook, around, count)
