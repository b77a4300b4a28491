"""A train sees how the routes of the nearest trains lie to each other after each action. Its size depends on no layout.

Every figure is about one train, or one pair, with all others standing still. None comes from the safety mask.
"""

from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box

from marl_rail._compile.jit import inline, inner
from marl_rail.kinds.stations.observations.track_ahead import (
    HORIZON,
    TrackAhead,
    look_ahead,
    new_track_ahead,
    run_freely,
)
from marl_rail.kinds.stations.sim.rulebook import Routed, earliest_finish
from marl_rail.observations.base import Observation, blank, row_kernel, same_direction
from marl_rail.observations.names import groups, prefixed
from marl_rail.observations.registry import register_observation
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.events.track import opens_at, route_step, time_to_go, time_via
from marl_rail.sim.registry import require_rulebook
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.snapshot import NO_SCRATCH
from marl_rail.sim.state import ARRIVED, NOT_STARTED, ON_RAILWAY, WAIT, State
from marl_rail.sim.tables import NEVER, Array

SHOWN, CONSIDERED = 6, 12  # trains, with the observer

IS_WAIT, MASKED, STILL_FOR, WAITED, DETOUR, LATER, OUTSIDE, CROWD = range(8)  # four figures start at CROWD
PRESENT, IS_OWN, CLEAR, REACH, FREE_DETOUR, REFUGE, IN_WAY, READY_IN, IS_DUE, SLACK, TO_GO, OPENS_IN = range(12)
THROUGH, NEAR, HEAD_ON, VIA, STOPS, ALONE_STOPS, ASIDE, SIDINGS, AGAINST, ALONG, MEET, LEAD, CLASH = range(13)
GENERAL_SIZE = CROWD + 4
SINGLE_SIZE = OPENS_IN + 1
PAIR_SIZE = CLASH + 1
SINGLES_END = GENERAL_SIZE + SHOWN * SINGLE_SIZE
WIDTH = SINGLES_END + SHOWN * SHOWN * PAIR_SIZE
STILL_SCALE, WAITED_SCALE = 16, 256  # ticks at which STILL_FOR and WAITED reach 1

GENERAL_MEANINGS = {
    "is_wait": "The action of this row is the wait",
    "masked": "The safety mask is on",
    "still_for": "How long no train has been running",
    "waited": "How long the observer has waited",
    "detour": "The time that it loses by this action",
    "later": "How much later the last train then arrives, at the earliest",
    "outside": "The observer stays outside the railway",
    "crowd_against": "How many trains on the railway run against it",
    "crowd_along": "How many trains on the railway run in its direction",
    "entering_against": "How many trains wait to enter against it",
    "entering_along": "How many trains wait to enter in its direction",
}
SINGLE_MEANINGS = {
    "present": "There is an Nth train. The observer is train 0, and the others are those that it can meet soonest",
    "is_own": "It is the observer",
    "clear": "It can reach its goal while the others stand still",
    "reach": "How many places it can reach while the others stand still",
    "free_detour": "The detour of its free way to the goal",
    "refuge": "How much it is in opposing trains' way in the best place that it can reach",
    "in_way": "How much it is in opposing trains' way where it stands",
    "ready_in": "The time until it may move",
    "is_due": "It is another train that has yet to decide at this tick",
    "slack": "The time that it can lose without being the last to arrive",
    "to_go": "The time that it needs to its goal",
    "opens_in": "The time until its shortest route has a free track",
}
PAIR_MEANINGS = {
    "through": "The share of the first train's routes that lead through the place of the second",
    "near": "How soon the first can be there",
    "head_on": "It would meet the second head-on there",
    "via": "How small a detour it is to go through there",
    "stops": "The second stands in the way of the first",
    "alone_stops": "Without the second, the first could reach its goal",
    "aside": "How well the first can get out of the second's routes",
    "sidings": "How many places the first can reach that some of the second's routes avoid",
    "against": "How much track their routes share in opposite directions",
    "along": "How much track their routes share in the same direction",
    "meet": "How soon the first reaches track that their shortest routes share",
    "lead": "Above a half if the first is there before the second",
    "clash": "How near in time they come on track that their shortest routes share",
}


class RoutesWorkspace(NamedTuple):
    """The trains that are looked at, the observer first."""

    trains: Array
    places: Array
    ranks: Array
    held: Array  # [resource] trains in it


class RoutesObservation(Observation):
    """Each action has a row about the position after it, which is all zero if the action leads nowhere.

    A row holds the general figures, those of each shown train, and those of each ordered pair of them.
    """

    has_picture = False
    feature_meanings = GENERAL_MEANINGS | prefixed("train_N", SINGLE_MEANINGS)
    feature_meanings |= prefixed("train_N.with_N", PAIR_MEANINGS)

    def __init__(self, railway: Railway) -> None:
        require_rulebook(railway, (Routed,), "obs=routes")
        super().__init__(railway)
        self.space = Box(0, 1, (railway.actions, WIDTH), np.float32)

    def feature_names(self) -> list[str]:
        pairs = groups("train", SHOWN, groups("with", SHOWN, PAIR_MEANINGS))
        return list(GENERAL_MEANINGS) + groups("train", SHOWN, SINGLE_MEANINGS) + pairs

    def workspace(self) -> tuple[RoutesWorkspace, TrackAhead]:
        """Return new buffers for `write_routes`."""
        trains, places, ranks = (np.zeros(CONSIDERED + 1, np.int64) for _ in range(3))
        held = np.zeros(len(self.rulebook.resources), np.int64)
        return RoutesWorkspace(trains, places, ranks, held), new_track_ahead(self.rulebook, CONSIDERED)

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        _fill(self.rulebook, memory, NO_SCRATCH, episodes, trains, out, self.workspace())


@inline
def _soft(value: float, half: float) -> float:
    """Squeeze a value into the range from 0 to 1, so that `half` becomes a half."""
    return max(0, value) / (max(0, value) + half)


@inline
def _insert(workspace: RoutesWorkspace, count: int, limit: int, train: int, rank: int) -> int:
    """Keep the `limit` trains of lowest rank, in order, behind the observer."""
    slot = count
    while slot > 1 and workspace.ranks[slot - 1] > rank:
        workspace.trains[slot] = workspace.trains[slot - 1]
        workspace.ranks[slot] = workspace.ranks[slot - 1]
        slot -= 1
    workspace.trains[slot] = train
    workspace.ranks[slot] = rank
    return min(limit, count + 1)


@inline
def _look(
    rulebook: Rulebook, state: State, workspace: RoutesWorkspace, view: TrackAhead, slot: int, place: int
) -> None:
    workspace.places[slot] = place
    look_ahead(rulebook, view, slot, place, state.trains[workspace.trains[slot]].destination)


@inner
def _choose_trains(rulebook: Rulebook, state: State, train: int, workspace: RoutesWorkspace, view: TrackAhead) -> int:
    """Choose, of the trains nearest in the drawing, those that the observer can meet soonest.

    Return how many are shown.
    """
    here = rulebook.places[state.trains[train].place]
    count = 1
    workspace.trains[0] = train
    for other in range(len(state.trains)):
        if other != train and state.trains[other].status == ON_RAILWAY:
            there = rulebook.places[state.trains[other].place]
            distance = abs(here.row - there.row) + abs(here.column - there.column)
            count = _insert(workspace, count, CONSIDERED, other, distance)
    if count > SHOWN:
        _look(rulebook, state, workspace, view, 0, state.trains[train].place)
        considered = count
        count = 1
        for slot in range(1, considered):
            other = workspace.trains[slot]
            soonest = 2 * HORIZON
            look_ahead(rulebook, view, 1, state.trains[other].place, state.trains[other].destination)
            for resource in range(len(rulebook.resources)):
                if view.share[0, resource] and view.share[1, resource]:
                    soonest = min(soonest, view.steps[0, resource] + view.steps[1, resource])
            count = _insert(workspace, count, SHOWN, other, soonest)
    for slot in range(1, count):
        _look(rulebook, state, workspace, view, slot, state.trains[workspace.trains[slot]].place)
    return count


@inline
def _describe_crowd(rulebook: Rulebook, state: State, train: int, out: Array) -> None:
    """Count the others that run the train's way and the other way, on the railway and waiting to enter."""
    for other in range(len(state.trains)):
        other_state = state.trains[other]
        has_appeared = other_state.status == ON_RAILWAY or other_state.ready <= state.clock[0].now
        if other != train and other_state.status != ARRIVED and has_appeared:
            column = CROWD + 2 if other_state.status == NOT_STARTED else CROWD
            if same_direction(rulebook, state, train, other):
                column += 1
            out[column] += 1
    for feature in range(CROWD, GENERAL_SIZE):
        out[feature] = _soft(out[feature], 4)


@inline
def _ready_in(rulebook: Rulebook, state: State, workspace: RoutesWorkspace, slot: int, action: int) -> int:
    train = workspace.trains[slot]
    if slot:
        return int(max(0, state.trains[train].ready - state.clock[0].now))
    if action == WAIT:
        return int(rulebook.rules[0].wait)
    return int(rulebook.places[workspace.places[0]].duration * rulebook.services[train].pace)


@inner
def _describe_routes(
    rulebook: Rulebook, workspace: RoutesWorkspace, view: TrackAhead, one: int, other: int, ahead: int, out: Array
) -> None:
    """Compare the routes of `one` with the place and the routes of `other`, which sets off `ahead` ticks sooner."""
    there = rulebook.places[workspace.places[other]].resource
    if view.share[one, there]:
        out[THROUGH] = view.share[one, there] / rulebook.resources[there].tracks
        out[NEAR] = 1 - _soft(view.steps[one, there] - 1, 3)
        out[VIA] = 1 - _soft(view.detour[one, there], 1)
        out[HEAD_ON] = view.way[one, there] != view.way[other, there]
    meet = NEVER
    lead = 0
    clash = NEVER
    for resource in range(len(rulebook.resources)):
        both = view.share[one, resource] * view.share[other, resource] / rulebook.resources[resource].tracks
        if both:
            out[ALONG if view.way[one, resource] == view.way[other, resource] else AGAINST] += both
            gap = view.steps[other, resource] - view.steps[one, resource] - ahead
            if view.detour[one, resource] == 0 and view.detour[other, resource] == 0:
                clash = min(clash, abs(gap))
                if view.steps[one, resource] < meet:
                    meet = view.steps[one, resource]
                    lead = gap
    out[ALONG] = _soft(out[ALONG], 3)
    out[AGAINST] = _soft(out[AGAINST], 3)
    if meet != NEVER:
        out[MEET] = 1 - _soft(meet, 3)
        out[CLASH] = 1 - _soft(clash, 1)
        out[LEAD] = 0.5 + 0.5 * lead / (abs(lead) + 2)


@inner
def _describe_freedom(
    rulebook: Rulebook,
    workspace: RoutesWorkspace,
    view: TrackAhead,
    count: int,
    one: int,
    destination: int,
    single: Array,
    pairs: Array,
) -> None:
    """Describe where the train can get while the others stand still, and whose way it can get out of."""
    place = workspace.places[one]
    held_now = rulebook.places[workspace.places[one]].resource
    reached, detour = run_freely(rulebook, view, workspace.held, place, destination, NONE)
    single[REACH] = _soft(reached - 1, 4)
    single[REFUGE] = 1
    if detour != NONE:
        single[CLEAR] = 1
        single[FREE_DETOUR] = _soft(detour, 2)
    for step in range(reached):
        resource = rulebook.places[view.walk[step]].resource
        in_way = 0.0
        last_track = workspace.held[resource] + (resource != held_now) >= rulebook.resources[resource].tracks
        for other in range(count):
            if other != one:
                share = view.share[other, resource] if last_track else 0.0
                pairs[other, ASIDE] = max(pairs[other, ASIDE], 1 - share)
                pairs[other, SIDINGS] += 0 < share < 0.99
                if view.way[other, resource] != view.way[one, resource]:
                    in_way += share * share
        single[REFUGE] = min(single[REFUGE], _soft(in_way, 1))
        if step == 0:
            single[IN_WAY] = _soft(in_way, 1)
    for other in range(count):
        pairs[other, SIDINGS] = _soft(pairs[other, SIDINGS], 2)
    _describe_blockers(rulebook, workspace, view, count, one, destination, detour != NONE, pairs)


@inline
def _describe_blockers(
    rulebook: Rulebook,
    workspace: RoutesWorkspace,
    view: TrackAhead,
    count: int,
    one: int,
    destination: int,
    clear: bool,
    pairs: Array,
) -> None:
    """Mark the trains that have stopped the last free run, which was that of `one`, and those that alone stop it."""
    place = workspace.places[one]
    for other in range(count):
        pairs[other, STOPS] = view.stopped[rulebook.places[workspace.places[other]].resource] == view.stamp[0]
    for other in range(count):
        if pairs[other, STOPS] and other != one and not clear:
            without = rulebook.places[workspace.places[other]].resource
            pairs[other, ALONE_STOPS] = (
                run_freely(rulebook, view, workspace.held, place, destination, without)[1] != NONE
            )


@inline
def _opens_in(rulebook: Rulebook, state: State, place: int, destination: int) -> int:
    """Return the ticks until a shortest route from the place has a free track."""
    opens = NEVER
    for action in range(1, rulebook.rules[0].actions):
        successor = route_step(rulebook, place, destination, action)
        if successor != NONE and time_via(rulebook, destination, successor) == rulebook.distance[destination, place]:
            opens = min(opens, opens_at(rulebook, state, rulebook.places[successor].resource))
    return int(opens - state.clock[0].now) if rulebook.distance[destination, place] else 0


@inner
def _describe_position(
    rulebook: Rulebook,
    state: State,
    workspace: RoutesWorkspace,
    view: TrackAhead,
    count: int,
    action: int,
    finish: int,
    out: Array,
) -> None:
    singles = out[GENERAL_SIZE:SINGLES_END].reshape(SHOWN, SINGLE_SIZE)
    pairs = out[SINGLES_END:].reshape(SHOWN, SHOWN, PAIR_SIZE)
    clock = state.clock[0]
    for one in range(count):
        train = workspace.trains[one]
        place = workspace.places[one]
        single = singles[one]
        destination = state.trains[train].destination
        ready_in = _ready_in(rulebook, state, workspace, one, action)
        to_go = rulebook.distance[destination, place] * rulebook.services[train].pace
        single[PRESENT] = 1
        single[IS_OWN] = one == 0
        single[READY_IN] = _soft(ready_in, 1)
        single[TO_GO] = _soft(to_go, 6)
        single[SLACK] = _soft(finish + 1 - clock.now - ready_in - to_go, 3)
        single[OPENS_IN] = _soft(_opens_in(rulebook, state, place, destination), 1)
        for due in state.due[: clock.due]:
            if one and due == train:
                single[IS_DUE] = 1
        _describe_freedom(rulebook, workspace, view, count, one, destination, single, pairs[one])
        for other in range(count):
            if other != one:
                ahead = ready_in - _ready_in(rulebook, state, workspace, other, action)
                _describe_routes(rulebook, workspace, view, one, other, ahead, pairs[one, other])


@inner
def write_routes(
    rulebook: Rulebook, state: State, train: int, out: Array, workspace: RoutesWorkspace, view: TrackAhead
) -> None:
    """Write the train's observation, a row for each action, into `out`."""
    train_state = state.trains[train]
    clock = state.clock[0]
    rules = rulebook.rules[0]
    blank(out)
    if train_state.status == ARRIVED:
        return
    count = _choose_trains(rulebook, state, train, workspace, view)
    finish = earliest_finish(rulebook, state)
    for action in range(rules.actions):
        place = train_state.place if action == WAIT else rulebook.target_of(state, train, action)
        row = out[action]
        if place == NONE:
            continue
        for resource in range(len(workspace.held)):
            workspace.held[resource] = state.usage[resource].held
        if train_state.status == ON_RAILWAY:
            workspace.held[rulebook.places[train_state.place].resource] -= 1
        if action == WAIT and train_state.status == NOT_STARTED:
            row[OUTSIDE] = 1
        else:
            workspace.held[rulebook.places[place].resource] += 1
        _look(rulebook, state, workspace, view, 0, place)
        to_go = time_to_go(rulebook, state, train)
        if action == WAIT:
            lost = rules.wait
        else:
            lost = time_via(rulebook, train_state.destination, place) * rulebook.services[train].pace - to_go
        row[IS_WAIT] = action == WAIT
        row[MASKED] = clock.safety
        row[DETOUR] = _soft(lost, 2)
        row[LATER] = _soft(clock.now + lost + to_go - finish, 2)
        row[STILL_FOR] = min(1, max(0, clock.now - clock.busy_until) / rules.wait / STILL_SCALE)
        row[WAITED] = min(1, max(0, clock.now - train_state.ready) / rules.wait / WAITED_SCALE)
        _describe_crowd(rulebook, state, train, row)
        _describe_position(rulebook, state, workspace, view, count, action, finish, row)


_fill = row_kernel(write_routes)
register_observation("routes", RoutesObservation)
