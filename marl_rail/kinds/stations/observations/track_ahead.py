"""Explore the track that lies ahead of a routed train, up to a horizon."""

from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE
from marl_rail.sim.events.track import route_step
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.tables import Array

HORIZON = 32  # moves
FAINT = 0.004  # a smaller share of the routes is not followed


class TrackAhead(NamedTuple):
    """What `look_ahead` has found for each train, and the working space of the walks."""

    share: (
        Array  # [train, resource] the probability that a random route passes it; the next three hold where it is not 0
    )
    steps: Array  # [train, resource] the fewest moves to it
    detour: Array  # [train, resource] the ticks that a route through it loses
    way: Array  # [train, resource] the heading and direction in which it is reached
    walk: Array  # places, in the order in which a walk reaches them
    ticks: Array  # [place] from the walk's start
    moves: Array  # [place] from the walk's start
    flow: Array  # [2, place] the share of the routes that is there after an even and an odd number of moves
    seen: Array  # [place] a stamp
    stopped: Array  # [resource] a stamp where a free run has found it full
    stamp: Array  # [1]


def new_track_ahead(rulebook: Rulebook, trains: int) -> TrackAhead:
    resources = len(rulebook.resources)
    places = len(rulebook.places)
    return TrackAhead(
        share=np.zeros((trains, resources)),
        steps=np.zeros((trains, resources), np.int64),
        detour=np.zeros((trains, resources), np.int64),
        way=np.zeros((trains, resources), np.int64),
        walk=np.zeros(2 * places, np.int64),
        ticks=np.zeros(places, np.int64),
        moves=np.zeros(places, np.int64),
        flow=np.zeros((2, places)),
        seen=np.zeros(places, np.int64),
        stopped=np.zeros(resources, np.int64),
        stamp=np.zeros(1, np.int64),
    )


@inline
def _reach(rulebook: Rulebook, view: TrackAhead, place: int, before: int) -> None:
    ticks = view.ticks[before] + rulebook.places[place].duration
    if view.seen[place] != view.stamp[0]:
        view.seen[place] = view.stamp[0]
        view.ticks[place] = ticks
        view.moves[place] = view.moves[before] + 1
    view.ticks[place] = min(view.ticks[place], ticks)


@inline
def _begin(view: TrackAhead, place: int) -> None:
    view.stamp[0] += 1
    view.walk[0] = place
    view.seen[place] = view.stamp[0]
    view.ticks[place] = 0
    view.moves[place] = 0


@inline
def _detour(rulebook: Rulebook, view: TrackAhead, start: int, place: int, destination: int) -> int:
    return int(view.ticks[place] + rulebook.distance[destination, place] - rulebook.distance[destination, start])


@inner
def look_ahead(rulebook: Rulebook, view: TrackAhead, slot: int, start: int, destination: int) -> None:
    """Follow all routes at once, as if the railway were empty and each switch were set by a coin."""
    for resource in range(view.share.shape[1]):
        view.share[slot, resource] = 0
    _begin(view, start)
    view.flow[0, start] = 1
    count = 1
    half = len(rulebook.places)
    for step in range(HORIZON + 1):
        now = step & 1
        then = 1 - now
        following = 0
        for place in view.walk[now * half : now * half + count]:
            flow = view.flow[now, place]
            there = rulebook.places[place]
            view.flow[now, place] = 0
            resource = there.resource
            detour = _detour(rulebook, view, start, place, destination)
            if not view.share[slot, resource]:
                view.steps[slot, resource] = step
                view.detour[slot, resource] = detour
                view.way[slot, resource] = 4 * there.direction + there.heading
            view.detour[slot, resource] = min(view.detour[slot, resource], detour)
            view.share[slot, resource] = min(1, view.share[slot, resource] + flow)
            if step == HORIZON or flow < FAINT or rulebook.distance[destination, place] == 0:
                continue
            ways = 0
            for action in range(1, rulebook.rules[0].actions):
                ways += route_step(rulebook, place, destination, action) != NONE
            for action in range(1, rulebook.rules[0].actions):
                successor = route_step(rulebook, place, destination, action)
                if successor != NONE:
                    _reach(rulebook, view, successor, place)
                    if not view.flow[then, successor]:
                        view.walk[then * half + following] = successor
                        following += 1
                    view.flow[then, successor] += flow / ways
        count = following


@inner
def run_freely(
    rulebook: Rulebook, view: TrackAhead, held: Array, start: int, destination: int, without: int
) -> tuple[int, int]:
    """List in `walk` the places that free track leads to, if the resource `without` is taken as free.

    Return their number, and the least detour of a run that gets to the destination or the horizon, or NONE.
    """
    _begin(view, start)
    done = 0
    count = 1
    shortest = NONE
    while done < count:
        place = view.walk[done]
        done += 1
        if rulebook.distance[destination, place] == 0 or view.moves[place] == HORIZON:
            detour = _detour(rulebook, view, start, place, destination)
            shortest = detour if shortest == NONE else min(shortest, detour)
            continue
        for action in range(1, rulebook.rules[0].actions):
            successor = route_step(rulebook, place, destination, action)
            if successor == NONE:
                continue
            resource = rulebook.places[successor].resource
            if held[resource] >= rulebook.resources[resource].tracks and resource != without:
                view.stopped[resource] = view.stamp[0]
                continue
            if view.seen[successor] != view.stamp[0]:
                view.walk[count] = successor
                count += 1
            _reach(rulebook, view, successor, place)
    return count, shortest
