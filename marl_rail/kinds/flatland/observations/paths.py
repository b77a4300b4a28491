"""On a Flatland level, a train sees the route that it would announce on each way, and when others will be on it."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from marl_rail._compile.jit import inline, inner
from marl_rail.errors import require, require_whole
from marl_rail.kinds.flatland.observations import ways
from marl_rail.kinds.flatland.observations.features import PATH_MEANINGS, STOP_MEANINGS, TRAFFIC_MEANINGS
from marl_rail.kinds.flatland.observations.ways import faces, nearness, softsign
from marl_rail.kinds.flatland.sim.board import Board, crossing_claims, follow_route, is_on_route, open_board
from marl_rail.kinds.flatland.sim.choices import ways_of
from marl_rail.kinds.flatland.sim.courses import course_at, moves_to_go
from marl_rail.kinds.flatland.sim.motion import pace_of
from marl_rail.kinds.flatland.sim.route_costs import MAX_COST, RouteCosts, find_route
from marl_rail.kinds.flatland.sim.rulebook import Flatland
from marl_rail.observations.base import Observation, blank, row_kernel
from marl_rail.observations.names import group, groups, prefixed
from marl_rail.observations.registry import register_observation
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.forecast import free_from
from marl_rail.sim.registry import require_rulebook
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, State, new_scratch, open_scratch
from marl_rail.sim.tables import Array

TRAFFIC = 8
MASKED, QUEUE, NEAR_QUEUE, FASTER_QUEUE, ON_GRID, STANDING, NEAR_STANDING, TIME_NEEDED = range(TRAFFIC)
HALF_TRAFFIC = (1, 20, 4, 2, 40, 1, 4, 1)  # at which each of these features is a half
PATH = 24
ANNOUNCED, LONGER, SLACK, TIME_LEFT, TO_REFUGE, FACING, CROSSING, LEADERS, ROOM, FREE_RUN = range(10)
HELD_UP, HOLDS_UP, MAKES_LATE, PASSES_IN, TAIL, TAIL_LATE = range(10, 16)
MEETS, MEETS_INSIDE, OWN_WAIT, THEIR_WAIT, LATER_MEETS, LATER_INSIDE, LATER_WAIT, NEXT_MEET = range(16, PATH)
HALF_PATH = (1, 20, 40, 100, 10, 1, 1, 2, 4, 1, 30, 60, 30, 10, 60, 30, 1, 1, 20, 20, 2, 1, 20, 1)
FEATURES = ways.FEATURES + TRAFFIC + 2 * PATH
# The best of a few that were tried on generated validation levels.
DEFAULT_COSTS = RouteCosts(100, 40, 120, 120, 40, 30)
SMALL_LEVEL = 800  # cells of track. On a larger one, routes are laid by the safety mask's costs
NEAR = 12  # rows and columns, which cover a city
LOOKOUT = 40  # moves of another train, within which it must reach the route to be seen
SOON = 20  # ticks, within which a train outside must be due to be seen
IMMINENT = 3  # moves before a meet, from which it counts as the next one

NAMES = ways.NAMES + group("traffic", TRAFFIC_MEANINGS) + groups("path", 2, PATH_MEANINGS)


class PathWorkspace(NamedTuple):
    """The tables and the working space with which one thread writes observations."""

    scratch: Array
    around: Array  # as for `obs=ways`
    route: Array  # the places of the route that is being described
    order: Array  # [resource] its number on that route, or NONE


class PathsObservation(Observation):
    """The features are those of `obs=ways`, then the traffic, and then a train path for each way.

    Each way is followed along its cheapest route by `route_costs`, by which trains also announce theirs. On a level of
    over 800 cells of track, the safety mask's costs hold instead.
    A path is that route with the times of an unhindered run.
    A meet is a stretch that an opposer's path needs at the same time.
    """

    feature_meanings = prefixed("traffic", TRAFFIC_MEANINGS) | prefixed("path_N", PATH_MEANINGS)
    option_meanings: ClassVar = {
        "route_costs": "Six extra costs of a cell, on levels of up to 800 cells: for being opposed, for each "
        "opposer, for being faced, crossed or unused, and for the left of two tracks",
        "stops": "Add five features about the next stop and its time window",
    }

    def __init__(self, railway: Railway, route_costs: Sequence[int] = DEFAULT_COSTS, stops: bool = False) -> None:
        require_rulebook(railway, (Flatland,), "obs=paths")
        super().__init__(railway)
        self.route_costs = checked_costs("route_costs", route_costs)
        self.space = ways.space_with_stop(FEATURES, stops)
        self._around = ways.surroundings_of(self.rulebook)
        self._spare: list[PathWorkspace] = []

    def fixed_options(self) -> dict[str, Any]:
        return {"route_costs": list(self.route_costs)}

    def prepare(self, simulation: Simulation) -> None:
        rulebook = simulation.rulebook
        is_small = len(rulebook.resources) <= SMALL_LEVEL
        simulation.set_rulebook_option(self.route_costs.packed() if is_small else int(rulebook.rules[0]["route_costs"]))

    def feature_names(self) -> list[str]:
        return [*NAMES, *STOP_MEANINGS][: self.space.shape[0]]

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        try:
            workspace = self._spare.pop()
        except IndexError:  # each thread needs its own
            route = np.empty(len(self.rulebook.places) + ways.MAX_DISTANCE + 1, np.int64)
            order = np.full(len(self.rulebook.resources), NONE)
            workspace = PathWorkspace(new_scratch(self.rulebook), self._around, route, order)
        self._write(workspace, memory, episodes, trains, out)
        self._spare.append(workspace)

    def _write(self, workspace: PathWorkspace, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        _fill(self.rulebook, memory, workspace.scratch, episodes, trains, out, workspace[1:])


def checked_costs(key: str, costs: Sequence[int]) -> RouteCosts:
    """Return the route costs that the option with this key gives, or raise InputError."""
    names = RouteCosts._fields
    has_all = isinstance(costs, Sequence) and len(costs) == len(names)
    require(has_all, f"obs.{key} is a list of the costs {', '.join(names)}")
    require_whole(0, MAX_COST, **{f"the route cost {name}": cost for name, cost in zip(names, costs, strict=True)})
    return RouteCosts(*costs)


@inline
def _are_near(rulebook: Rulebook, place: int, other: int, cells: int) -> bool:
    rows = abs(rulebook.places[place].row - rulebook.places[other].row)
    columns = abs(rulebook.places[place].column - rulebook.places[other].column)
    return bool(rows + columns <= cells)


@inline
def _describe_traffic(rulebook: Rulebook, state: State, train: int, out: Array) -> None:
    """Count the trains that wait to enter and those that stand on the grid, in all and nearby."""
    clock = state.clock[0]
    own = state.trains[train]
    pace = pace_of(rulebook, train)
    for other in range(len(state.trains)):
        theirs = state.trains[other]
        if other == train or theirs.status == ARRIVED:
            continue
        out[ON_GRID] += theirs.status == ON_RAILWAY
        is_near = _are_near(rulebook, own.place, theirs.place, NEAR)
        if theirs.status == ON_RAILWAY and theirs.ready < clock.now:
            out[STANDING] += 1
            out[NEAR_STANDING] += is_near
        elif theirs.status != ON_RAILWAY and theirs.ready <= clock.now:
            out[QUEUE] += 1
            out[NEAR_QUEUE] += is_near
            out[FASTER_QUEUE] += is_near and pace_of(rulebook, other) < pace
    out[MASKED] = clock.safety
    out[STANDING] = 4 * out[STANDING] / (out[ON_GRID] + 1)
    out[TIME_NEEDED] = 2 * pace * moves_to_go(rulebook, own.destination, own.place) / (clock.ends_at - clock.now + 1)


@inline
def _add_cheapest(rulebook: Rulebook, state: State, board: Board, train: int, course: int, route: Array) -> int:
    """Write the cheapest route from `route[0]` to the next stop or the target, and return its moves."""
    came_from = open_scratch(rulebook, state).came_from
    end = find_route(rulebook, state, board, train, course, route[0])
    moves = 0
    place = end
    while place != route[0]:
        place = came_from[place]
        moves += 1
    for number in range(moves, 0, -1):
        route[number] = end
        end = came_from[end]
    return moves


@inline
def _write_route(
    rulebook: Rulebook, state: State, board: Board, train: int, place: int, route: Array
) -> tuple[int, int]:
    """Write the route that the train would announce in this place. Return the places written, and all its places."""
    course = course_at(rulebook, state.trains[train].destination, place)
    route[0] = place
    if is_on_route(rulebook, board, train, place):
        written = min(board.runners[train].remaining, len(route))
        for number in range(1, written):
            course, route[number] = follow_route(rulebook, board, train, course, route[number - 1])
        return int(written), int(board.runners[train].remaining)
    last = 0
    while last < ways.MAX_DISTANCE and moves_to_go(rulebook, course, route[last]):
        last += _add_cheapest(rulebook, state, board, train, course, route[last:])
        course = course_at(rulebook, course, route[last])
    return last + 1, last + 1 + moves_to_go(rulebook, course, route[last])


@inline
def _describe_refuge(rulebook: Rulebook, state: State, board: Board, train: int, route: Array, path: Array) -> None:
    """Count the trains before the first free refuge, and the room that is left there once the leaders are in."""
    before = state.trains[train].place if state.trains[train].status == ON_RAILWAY else NONE
    for place in route:
        is_refuge = not crossing_claims(rulebook, board, place)
        other = board.holder[rulebook.places[place].resource]
        if path[ROOM] and not is_refuge:
            break
        if not path[ROOM]:
            path[TO_REFUGE] += 1
        if other in (NONE, train):
            path[ROOM] += is_refuge
        elif board.runners[other].spot == place:
            path[LEADERS] += not path[ROOM]
        elif faces(rulebook, state, board, other, before):
            path[FACING] += 1
        else:
            path[CROSSING] += 1
        before = place
    if before == route[-1] and not path[FACING]:
        path[ROOM] += ways.MAX_DISTANCE  # the target has room for all
    path[FREE_RUN] = path[ROOM] and not (path[LEADERS] or path[FACING] or path[CROSSING])
    path[ROOM] -= path[LEADERS]


@inline
def _slack(rulebook: Rulebook, state: State, train: int, moves: int) -> float:
    """Return how long the train could wait and still be in time, with so many moves to make."""
    return float(state.trains[train].due - free_from(state, train) - moves * pace_of(rulebook, train))


@inline
def _moves_left(rulebook: Rulebook, state: State, board: Board, train: int) -> int:
    theirs = state.trains[train]
    runner = board.runners[train]
    return int(runner.remaining if runner.holds else moves_to_go(rulebook, theirs.destination, theirs.place))


@inline
def _shared_stretch(rulebook: Rulebook, state: State, board: Board, other: int, order: Array) -> tuple[int, int, int]:
    """Find the first stretch of two or more cells that another train's route shares with the one in `order`.

    Return its moves to get there, and the numbers in `order` of its first and last cell, or equal numbers.
    """
    runner = board.runners[other]
    place = runner.spot if runner.holds else state.trains[other].place
    course = runner.course if runner.holds else course_at(rulebook, state.trains[other].destination, place)
    moves_before = 0
    first = NONE
    last = NONE
    for moves in range(_moves_left(rulebook, state, board, other) + 1):
        if moves:
            course, place = follow_route(rulebook, board, other, course, place)
        number = order[rulebook.places[place].resource]
        if number != NONE and last != NONE and abs(number - last) == 1:
            last = number
        elif first != last or moves > LOOKOUT:
            break
        else:
            moves_before = moves
            first = number
            last = number
    return moves_before, first, last


@inline
def _note_same_way(delay: float, slack: float, passes_in: float, is_behind: bool, path: Array) -> None:
    """Note a train that would be held up by `delay` behind the observer."""
    late = max(0, delay - max(0, slack))
    if is_behind:
        path[TAIL] += delay
        path[TAIL_LATE] += late
    elif delay:
        if 2 * delay > path[HOLDS_UP]:
            path[PASSES_IN] = passes_in
        path[HOLDS_UP] += delay
        path[MAKES_LATE] += late


@inline
def _note_meet(moves: int, own_wait: float, their_wait: float, is_inside: bool, path: Array) -> None:
    """Note a meet that begins after so many moves, with what each train loses if it gives way."""
    if moves <= IMMINENT:
        path[MEETS] += 1
        path[MEETS_INSIDE] += is_inside
        path[OWN_WAIT] = max(path[OWN_WAIT], own_wait)
        path[THEIR_WAIT] += their_wait
    else:
        path[LATER_MEETS] += 1
        path[LATER_INSIDE] += is_inside
        path[LATER_WAIT] += own_wait if is_inside else min(own_wait, their_wait)
        path[NEXT_MEET] = max(path[NEXT_MEET], 2 * nearness(moves, 10))


@inline
def _compare_paths(
    rulebook: Rulebook, state: State, board: Board, train: int, other: int, order: Array, path: Array
) -> None:
    """Note who would hold up whom, if both trains ran on as fast as they can. Times count from now."""
    moves, first, last = _shared_stretch(rulebook, state, board, other, order)
    if first == last:
        return
    pace = pace_of(rulebook, train)
    their_pace = pace_of(rulebook, other)
    own_entry = min(first, last) * pace
    own_exit = (max(first, last) + 1) * pace
    their_entry = free_from(state, other) - state.clock[0].now + moves * their_pace
    their_exit = their_entry + (abs(last - first) + 1) * their_pace
    has_entered = board.runners[other].holds
    if last < first:
        if has_entered and own_entry < their_exit and their_entry < own_exit:
            _note_meet(last, their_exit - own_entry, own_exit - their_entry, moves == 0, path)
    elif has_entered and (moves == 0 or their_entry < own_entry):
        path[HELD_UP] = max(path[HELD_UP], their_exit + pace - own_exit)
    else:
        delay = max(0, own_exit + their_pace - their_exit)
        slack = _slack(rulebook, state, other, _moves_left(rulebook, state, board, other))
        is_behind = first == 0 and state.trains[train].status == ON_RAILWAY
        _note_same_way(delay, slack, max(0, their_entry - own_entry), is_behind, path)


@inline
def _is_in_sight(rulebook: Rulebook, state: State, board: Board, train: int, other: int) -> bool:
    """Tell whether another train is on the grid and could reach the route, or is about to enter nearby."""
    theirs = state.trains[other]
    place = state.trains[train].place
    if other == train:
        return False
    if board.runners[other].holds:
        return _are_near(rulebook, place, theirs.place, 2 * LOOKOUT)
    is_due = theirs.status != ARRIVED and theirs.ready <= state.clock[0].now + SOON
    return bool(
        is_due and _are_near(rulebook, place, theirs.place, NEAR) and ways.has_journey_left(rulebook, state, other)
    )


@inner
def _describe_path(
    rulebook: Rulebook, state: State, board: Board, train: int, route: Array, moves: int, order: Array, path: Array
) -> None:
    """Write the features of the train's path along this route, which begins one of so many moves."""
    own = state.trains[train]
    clock = state.clock[0]
    pace = pace_of(rulebook, train)
    path[ANNOUNCED] = is_on_route(rulebook, board, train, route[0])
    path[LONGER] = pace * (moves - moves_to_go(rulebook, own.destination, own.place))
    path[SLACK] = _slack(rulebook, state, train, moves)
    path[TIME_LEFT] = clock.ends_at - clock.now - pace * moves
    _describe_refuge(rulebook, state, board, train, route, path)

    seen = route[: ways.MAX_DISTANCE]
    ahead = int(own.status == ON_RAILWAY)  # the own cell comes first, so that a train behind can be told apart
    own_cell = rulebook.places[own.place].resource
    for number, place in enumerate(seen):
        order[rulebook.places[place].resource] = ahead + number
    order[own_cell] = 0
    for other in range(len(state.trains)):
        if _is_in_sight(rulebook, state, board, train, other):
            _compare_paths(rulebook, state, board, train, other, order, path)
    for place in seen:
        order[rulebook.places[place].resource] = NONE
    order[own_cell] = NONE
    for feature in range(PATH):
        path[feature] = softsign(path[feature], HALF_PATH[feature])


@inner
def write_paths(
    rulebook: Rulebook, state: State, train: int, out: Array, around: Array, route: Array, order: Array
) -> None:
    """Write what the train sees."""
    blank(out)
    if not ways.has_journey_left(rulebook, state, train):
        return
    board = open_board(rulebook, state)
    ways.describe_train(rulebook, state, board, train, out)
    if len(out) > FEATURES:
        ways.describe_stop(rulebook, state, train, out[FEATURES:])
    traffic = out[ways.FEATURES :]
    _describe_traffic(rulebook, state, train, traffic)
    for feature in range(TRAFFIC):
        traffic[feature] = softsign(traffic[feature], HALF_TRAFFIC[feature])
    for number, place in enumerate(ways_of(rulebook, state, train)):
        if place != NONE:
            length, moves = _write_route(rulebook, state, board, train, place, route)
            ways.describe_way(rulebook, state, board, around, train, route, out[ways.OWN + number * ways.WHOLE_WAY :])
            _describe_path(
                rulebook, state, board, train, route[:length], moves, order, traffic[TRAFFIC + number * PATH :]
            )


_fill = row_kernel(write_paths)
register_observation("paths", PathsObservation)
