"""The tables that every kind of railway has. Its rulebook adds the rest."""

import numpy as np

from marl_rail.errors import require
from marl_rail.railway.model import NONE, REWARDS, STEPS, Layout, Railway, opposite
from marl_rail.sim.scores import NEIGHBOURHOOD
from marl_rail.sim.tables import (
    CERTAIN,
    LEG,
    MAX_TRAINS,
    NEVER,
    PLACE,
    RESOURCE,
    RULES,
    SERVICE,
    THOUSAND,
    Array,
    Tables,
    table_of,
)


def common_tables(railway: Railway) -> Tables:
    layout = railway.layout
    trains = railway.trains
    require(len(trains) < MAX_TRAINS, f"{railway.name}: more than {MAX_TRAINS - 1} trains")
    tracks = np.array([resource.tracks for resource in layout.resources])
    stations = [resource.is_station for resource in layout.resources]
    successors = np.full((len(layout.places), 1 + max(len(place.successors) for place in layout.places)), NONE)
    for k, place in enumerate(layout.places):
        successors[k, 1 : 1 + len(place.successors)] = place.successors
    services = table_of(
        SERVICE,
        **{name: [getattr(train, name) for train in trains] for name in ("priority", "start", "pace", "origin")},
        is_closure=[train.closes is not None for train in trains],
        first_leg=NONE,
        last_leg=NONE,
    )
    return Tables(
        rules=_rules(railway, int(tracks.sum())),
        resources=table_of(RESOURCE, tracks=tracks, first_track=np.cumsum(tracks) - tracks, is_station=stations),
        places=_places(layout),
        successors=successors,
        legs=np.zeros(0, LEG),
        services=services,
        distance=np.zeros((0, len(layout.places)), np.int64),
        goals=np.zeros(0, np.int64),
    )


def _places(layout: Layout) -> Array:
    places = layout.places
    behind = [NONE] * len(places)
    for k in reversed(range(len(places))):
        for successor in places[k].successors:
            if successor != NONE:
                behind[successor] = k
    if layout.compass:
        reverse = [sum(1 << k for k in range(len(STEPS)) if place.successors[k] == NONE) for place in places]
    else:
        reverse = [1 << opposite(place.heading) for place in places]
    leading_on = [[k for k, to in enumerate(place.successors, 1) if to != NONE] for place in places]
    return table_of(
        PLACE,
        first_action=[min(actions, default=1) for actions in leading_on],
        last_action=[max(actions, default=0) for actions in leading_on],
        **{name: [getattr(place, name) for place in places] for name in ("resource", "point", "direction", "heading")},
        duration=[place.duration for place in places],
        behind=behind,
        entry_action=[1 + place.heading if layout.compass else 1 for place in places],
        row=[layout.points[place.point].cell[0] for place in places],
        column=[layout.points[place.point].cell[1] for place in places],
        rows=[1 if layout.compass else layout.resources[place.resource].tracks for place in places],
        reverse=reverse,
    )


def _rules(railway: Railway, tracks: int) -> Array:
    rules = railway.rules
    copied = "headway", "wait", "shift", "breakdown_min", "breakdown_max", "slow_max"
    return table_of(
        RULES,
        **{name: getattr(rules, name) for name in copied},
        patience=rules.patience * rules.wait,
        reward=REWARDS[rules.reward].compiled,
        shared_fate=not REWARDS[rules.reward].ends_on_arrival,
        breakdown_rate=round(rules.breakdown_rate * CERTAIN),
        slow_rate=round(rules.slow_rate * CERTAIN),
        deadlock_penalty=round(THOUSAND * rules.deadlock_penalty),
        actions=railway.actions,
        departures=len(railway.trains),
        tracks=tracks,
        neighbourhoods=len(railway.trains) if REWARDS[rules.reward].compiled == NEIGHBOURHOOD else 0,
    )


def time_limit(railway: Railway, last_planned: int, running: int, moves: int) -> int:
    """Return the given limit, or the last planned time plus twice what the trains need one by one at worst."""
    rules = railway.rules
    lost = rules.headway + rules.wait
    if rules.breakdown_rate:
        lost += rules.breakdown_max
    if rules.slow_rate:
        lost += rules.slow_max
    planned = max(last_planned, *(train.start for train in railway.trains))
    return rules.time_limit or int(min(planned + rules.shift + 2 * (running + lost * moves), NEVER // 2))
