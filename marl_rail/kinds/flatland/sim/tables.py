"""A level's tables."""

import math
from typing import Any, NamedTuple

import numpy as np

from marl_rail.kinds.flatland.railway.breakdowns import level_as_played
from marl_rail.kinds.flatland.railway.level import Level, Weights
from marl_rail.kinds.flatland.railway.transitions import CROSSING, PLAIN_TRACK
from marl_rail.kinds.flatland.sim.board import board_bounds
from marl_rail.kinds.flatland.sim.courses import Courses, PlaceFinder, courses_of
from marl_rail.kinds.flatland.sim.motion import ACTIONS, LEFT, RIGHT
from marl_rail.kinds.flatland.sim.route_costs import RouteCosts
from marl_rail.kinds.flatland.sim.step import ACTIONS_PER_WORD
from marl_rail.railway.model import NONE, STEPS, Railway
from marl_rail.sim.building import common_tables
from marl_rail.sim.tables import CERTAIN, NEVER, Array, Tables, record, table_of, with_columns

# Routes are walked millions of times, so all that a walk reads of a place lies together.
TRACK = np.dtype([(name, np.int32) for name in ("first", "second", "resource", "switch")])
# Levels with stops have timetables on double track, and are often overfull. Their mask keeps trains to the right, and
# keeps one outside if so many others would have to make way. These figures did best on levels drawn for tuning.
MASK_COSTS = {1: RouteCosts(), 2: RouteCosts(opposed=30, each_opposer=5, faced=100, wrong_side=60)}
MAX_GROUP = {1: NEVER, 2: 80}
LEVEL_RULES = (
    *("delay_rate", "delay_min", "delay_max"),  # of departures
    *("route_costs", "max_group"),  # by which the safety mask lays routes, and lets trains enter
    "gradual",  # trains need more than a step to reach their speed, or to halt
    "paused",  # trains move only when the caller steps them
)
EVENT = record("step", "train", "duration")
LEVEL_TRAIN = record(
    *("cell", "top", "acceleration", "braking"),  # a cell's length and its speeds, in a unit that makes all whole
    "target",  # its course once no stop is left
    *("first_stop", "stop_end", "first_platform", "platform_end"),  # its rows of `stops` and of `platforms`
)
STOP = record(
    *("latest_arrival", "earliest_departure"),
    "held_until",  # a policy's train leaves no sooner. It leaves early where waiting would cost more at its target
    *("first_platform", "platform_end", "moves_after"),
)
PLATFORM = record("place", "stop")
WEIGHTS = np.dtype([(name, np.float64) for name in (*Weights._fields, "cap")])  # `cap` is the most that a train loses


class LevelTables(NamedTuple):
    exits: Array  # [place, Flatland's action] -> place, or NONE if the action is invalid
    track: Array  # TRACK, one for each place
    second_is_shorter: Array  # [course, word] a bit for each switch
    sides: Array  # [place] 1 with a parallel track on its left only, -1 with one on its right only
    breakdowns: Array  # EVENT: those that the level lists
    delays: Array  # EVENT
    trains: Array  # LEVEL_TRAIN
    stops: Array  # STOP, train after train
    platforms: Array  # PLATFORM, stop after stop
    weights: Array  # [1] WEIGHTS
    courses: Array  # this and the next two are as in `Courses`, whose `to_next` is the rulebook's `distance`
    to_go: Array
    onward: Array


def level_tables(railway: Railway) -> Tables:
    level = level_as_played(railway)
    tables = _with_level_columns(common_tables(railway))
    places = tables.places
    transitions = np.array(level.grid)[places["row"], places["column"]]
    finder = PlaceFinder(places)
    has_no_exit = transitions >> 12 - 4 * places["heading"] & 15 == 0
    courses = courses_of(level, finder, tables.successors[:, 1:], has_no_exit)
    trains, stops, platforms = _trains_and_stops(level, finder, courses, tables.services)
    cap = level.max_steps if level.version > 1 else math.inf
    track = _track(tables)
    own = LevelTables(
        track=track,
        second_is_shorter=_second_is_shorter(track, courses.to_go),
        exits=_exits(tables, transitions),
        sides=_sides(places),
        breakdowns=_events(level.breakdowns),
        delays=_events(level.delays),
        trains=trains,
        stops=stops,
        platforms=platforms,
        weights=np.array([(*level.weights, cap)], WEIGHTS),
        courses=courses.table,
        to_go=courses.to_go,
        onward=courses.onward,
    )
    tables = tables._replace(distance=courses.to_next, goals=courses.goals, own=own)
    targets = [place for course in courses.numbers if len(course) == 1 for place in course[0]]
    _mark_junctions(tables, transitions, targets)
    _set_rules(tables, level)
    return tables


def _with_level_columns(tables: Tables) -> Tables:
    """Return the tables with the columns that only a level has, which are still 0."""
    return tables._replace(
        rules=with_columns(tables.rules, **dict.fromkeys(LEVEL_RULES, 0)),
        resources=with_columns(tables.resources, first_place=0, is_junction=0),  # at a junction, routes meet or end
        services=with_columns(tables.services, latest=0),  # the last step at which it arrives on time
    )


def _events(rows: Any) -> Array:
    events: Array = np.array(rows, np.int64).reshape(-1).view(EVENT)
    return events


def _track(tables: Tables) -> Array:
    first, second = tables.successors[:, 1:].T
    is_facing = second != NONE
    return table_of(
        TRACK, first=first, second=second, resource=tables.places["resource"], switch=is_facing.cumsum() - is_facing
    )


def _second_is_shorter(track: Array, to_go: Array) -> Array:
    switches = track[track["second"] != NONE]
    is_shorter = to_go[:, switches["second"]] < to_go[:, switches["first"]]
    in_whole_words = np.pad(is_shorter, ((0, 0), (0, 64 - len(switches) % 64)))
    words: Array = np.ascontiguousarray(np.packbits(in_whole_words, axis=1, bitorder="little")).view("<i8")
    return words


def _trains_and_stops(
    level: Level, finder: PlaceFinder, courses: Courses, services: Array
) -> tuple[Array, Array, Array]:
    """Return the LEVEL_TRAIN, STOP and PLATFORM rows, and give each service its first course and its latest arrival."""
    trains = []
    stops: list[tuple[int, ...]] = []
    platforms: list[tuple[int, int]] = []
    for train, service in zip(level.trains, services, strict=True):
        course = finder.course_of(train)
        numbers = [courses.numbers[course[k:]] for k in range(len(course))]
        first_stop = len(stops)
        first_platform = len(platforms)
        for stop, places, number in zip(train.stops, course, numbers, strict=False):
            rows = len(platforms), len(platforms) + len(places)
            platforms += [(place, len(stops)) for place in places]
            moves_after = int(courses.table["moves_after"][number])
            last_chance = train.latest_arrival - int((moves_after - 1) / train.speed)
            held_until = min(stop.earliest_departure, last_chance if level.weights.stop_early < 1 else NEVER)
            stops.append((stop.latest_arrival, stop.earliest_departure, held_until, *rows, moves_after))
        rates = train.speed, level.acceleration, level.braking
        cell = math.lcm(*(rate.denominator for rate in rates))
        speeds = [rate.numerator * cell // rate.denominator for rate in rates]
        trains.append((cell, *speeds, numbers[-1], first_stop, len(stops), first_platform, len(platforms)))
        feasible = (number for number in numbers if courses.to_go[number, service["origin"]] < NEVER)
        service["destination"] = next(feasible, numbers[-1])
        service["latest"] = train.latest_arrival
    return np.array(trains, LEVEL_TRAIN), np.array(stops, STOP), np.array(platforms, PLATFORM)


def _mark_junctions(tables: Tables, transitions: Array, targets: list[int]) -> None:
    """Mark the resources in which routes can meet or end."""
    places = tables.places
    resources = tables.resources
    resources["first_place"] = np.searchsorted(places["resource"], np.arange(len(resources)))
    is_plain = np.isin(transitions, list(PLAIN_TRACK))
    is_plain |= (transitions == CROSSING) & (np.bincount(places["resource"])[places["resource"]] == 2)  # a bridge
    resources["is_junction"][places["resource"][~is_plain]] = 1
    resources["is_junction"][places["resource"][targets]] = 1


def _set_rules(tables: Tables, level: Level) -> None:
    rules = tables.rules
    rules["time_limit"] = level.max_steps
    for event in ("breakdown", "delay"):
        low, high = getattr(level, f"{event}_steps")
        rules[f"{event}_rate"] = round(-math.expm1(-getattr(level, f"{event}_rate")) * CERTAIN)
        rules[f"{event}_min"] = low + 1
        rules[f"{event}_max"] = high + 1
    rules["route_costs"] = MASK_COSTS[level.version].packed()
    rules["max_group"] = MAX_GROUP[level.version]
    fastest = max(train.speed for train in level.trains)
    rules["gradual"] = min(level.acceleration, -level.braking) < fastest
    rules["own_words"] = board_bounds(tables)[-1]
    # A trial board, and room for a heap of places or for a whole route.
    longest_course = 1 + tables.own.courses["stops_left"].max()
    rules["own_scratch"] = rules["own_words"] + max(4, longest_course) * len(tables.places) + 2
    rules["own_record"] = level.max_steps * math.ceil(len(level.trains) / ACTIONS_PER_WORD)


def _exits(tables: Tables, transitions: Array) -> Array:
    """Return the place that each of Flatland's actions leads to, from each place.

    A lone exit serves every action. Of two, left and right take their own if it is there, and all else goes straight.
    """
    heading = tables.places["heading"]
    has_exit = transitions[:, None] >> 15 - 4 * heading[:, None] - np.arange(4) & 1
    way = np.repeat(heading[:, None], len(ACTIONS), axis=1)
    for action, turn in ((LEFT, -1), (RIGHT, 1)):
        turned = (heading + turn) % 4
        way[:, action] = np.where(has_exit[np.arange(len(heading)), turned], turned, heading)
    lone = has_exit.sum(axis=1) == 1
    way[lone] = has_exit.argmax(axis=1)[lone, None]
    exits = np.full(way.shape, NONE)
    for onward in tables.successors[:, 1:].T[:, :, None]:
        exits = np.where((onward != NONE) & (heading[onward] == way), onward, exits)
    return exits


def _sides(places: Array) -> Array:
    """Tell for each place on which side the next cell has track with the same heading."""
    rows = places["row"] + 1
    columns = places["column"] + 1
    headings = places["heading"]
    runs = np.zeros((rows.max() + 2, columns.max() + 2, len(STEPS)), np.int8)
    runs[rows, columns, headings] = 1
    down, across = np.array(STEPS)[(headings + 1) % 4].T
    sides: Array = runs[rows - down, columns - across, headings] - runs[rows + down, columns + across, headings]
    return sides
