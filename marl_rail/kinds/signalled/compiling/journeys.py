"""A journey has all ways that a train can take, as a graph of stages. Trains with the same stock and stops share one.

Each stage becomes an operation. A movement is two of them: setting its route, which takes no time and fixes when each
section that the train will clear is released, and the run, in which the train holds only what it may come to stand on.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from marl_rail.errors import InputError, require
from marl_rail.kinds.displib.problem import MAX_SUCCESSORS, ResourceUse
from marl_rail.kinds.signalled.compiling.movements import Drive, Interlocking, Movement
from marl_rail.kinds.signalled.model import Stock
from marl_rail.kinds.signalled.sim.records import ARRIVED_AT, HALT, OUTSIDE, RUN, RUN_TO_STAND, SET_ROUTE
from marl_rail.railway.model import NONE

MAX_TIMINGS = 200_000  # of one journey


class PlannedStand(NamedTuple):
    """A planned stop, as far as it decides which ways there are."""

    platforms: frozenset[int]
    stock: Stock  # with which the train goes on
    ends_a_train: bool  # the vehicles then form the next one, or leave the railway


class Itinerary(NamedTuple):
    """All that a journey depends on. Without an `entry` it begins at its first stand, and likewise for `exit`."""

    stock: Stock
    entry: str | None
    stands: tuple[PlannedStand, ...]
    exit: str | None


class JourneyNode(NamedTuple):
    """A train is at a place, and has made so many planned stands. Outside the railway the place is None."""

    stands: int
    place: Hashable
    is_planned: bool = False  # the last of those stands is here


Edge = tuple[Movement, JourneyNode]
START = JourneyNode(NONE, None)


@dataclass(eq=False)
class Timing:
    """One way to drive a movement. Which it is depends on where the train has last stood."""

    stage: int  # that sets the route
    stock: Stock
    approach: Hashable
    drive: Drive
    onward: list[tuple[int, int]] = field(default_factory=list)  # for each way on: its timing at once, and if held


@dataclass(eq=False)
class Stage:
    """What one operation stands for."""

    role: int
    node: JourneyNode  # at which the train is, or for which it is bound
    movement: Movement  # that leads there. Outside, it is the first or the last
    uses: tuple[ResourceUse, ...] = ()  # each with its earliest release
    seconds: int = 0  # the least that it takes
    successors: list[int] = field(default_factory=list)
    origin: JourneyNode = START  # from which a route is set
    fork: int = NONE  # the stage at which the train chose among tracks that lie side by side here
    lead: int = 0


class StagedJourney(NamedTuple):
    """The first timing is that of a train which is still outside. The ways on from each stage are fastest first."""

    stages: list[Stage]
    timings: list[Timing]


class UnreachableError(Exception):
    """No way leads to the stand with this index, or to the exit if it is the number of stands."""

    def __init__(self, stand: int) -> None:
        super().__init__(stand)
        self.stand = stand


def journey_of(interlocking: Interlocking, itinerary: Itinerary) -> StagedJourney:
    """Find all ways of an itinerary, and all timings of their movements. Raise UnreachableError if there is no way."""
    graph = _ways(interlocking, itinerary)
    stages, sets_from, runs = _stages(graph, itinerary)
    timings = _timings(interlocking, itinerary, stages, sets_from)
    _sort_by_speed(stages, timings, sets_from)
    _note_least_times(stages, timings, runs)
    return StagedJourney(stages, timings)


def _stock_at(itinerary: Itinerary, node: JourneyNode) -> Stock:
    return itinerary.stands[node.stands - 1].stock if node.stands > 0 else itinerary.stock


def _is_last(itinerary: Itinerary, node: JourneyNode) -> bool:
    return node.stands == len(itinerary.stands) and (node.place is None or itinerary.exit is None)


def _movements(interlocking: Interlocking, itinerary: Itinerary, node: JourneyNode) -> Sequence[Movement]:
    stock = _stock_at(itinerary, node)
    made = max(0, node.stands)
    platforms = itinerary.stands[made].platforms if made < len(itinerary.stands) else frozenset[int]()
    if node == START and itinerary.entry is None:
        return [movement for platform in sorted(platforms) for movement in interlocking.appearing(stock, platform)]
    if node == START:
        return interlocking.entering(stock, str(itinerary.entry), platforms)
    if node.is_planned and itinerary.stands[made - 1].ends_a_train:
        return interlocking.after_turnaround(stock, node.place, platforms)
    return interlocking.onward(stock, node.place, platforms)


def _ways(interlocking: Interlocking, itinerary: Itinerary) -> dict[JourneyNode, list[Edge]]:
    """Return the movements from each node that lies on a way to the end, with the nodes in running order."""
    graph = dict[JourneyNode, list[Edge]]()
    pending = [START]
    while pending:
        node = pending.pop()
        if node in graph:
            continue
        graph[node] = []
        for movement in () if _is_last(itinerary, node) else _movements(interlocking, itinerary, node):
            stops = movement.platform != NONE
            target = JourneyNode(max(0, node.stands) + stops, movement.end, stops)
            leaves_rightly = _is_last(itinerary, target) and movement.end is None
            if movement.end is not None or (leaves_rightly and interlocking.exit_of(movement) == itinerary.exit):
                graph[node].append((movement, target))
                pending.append(target)
    try:
        backwards = list(TopologicalSorter({node: [to for _, to in graph[node]] for node in graph}).static_order())
    except CycleError:
        raise InputError("its routes lead round in a circle") from None
    useful = dict[JourneyNode, list[Edge]]()
    for node in backwards:
        edges = [edge for edge in graph[node] if edge[1] in useful]
        require(len(edges) <= MAX_SUCCESSORS, f"it has more than {MAX_SUCCESSORS} routes from one signal")
        if edges or _is_last(itinerary, node):
            useful[node] = edges
    if START not in useful:
        raise UnreachableError(max(0, *(node.stands for node in graph)))
    return dict(reversed(useful.items()))


def _stages(
    graph: dict[JourneyNode, list[Edge]], itinerary: Itinerary
) -> tuple[list[Stage], dict[JourneyNode, list[int]], dict[JourneyNode, int]]:
    """Return the stages, those that set a route from each node, and the run to each node."""
    stages = list[Stage]()
    arriving = defaultdict[JourneyNode, list[int]](list)
    sets_from = dict[JourneyNode, list[int]]()
    runs = dict[JourneyNode, int]()
    forks = dict[JourneyNode, int]()
    lasts = []

    def add(stage: Stage, after: Sequence[int]) -> int:
        for previous in after:
            stages[previous].successors.append(len(stages))
        stages.append(stage)
        return len(stages) - 1

    for node, edges in graph.items():
        if node == START:
            last = add(Stage(OUTSIDE, node, edges[0][0]), ())
            fork = NONE
        else:
            runs[node] = len(stages)
            movement = stages[arriving[node][0]].movement
            uses = tuple(ResourceUse(section, 0) for section in movement.kept)
            fork = _fork_of([stages[each].origin for each in arriving[node]], graph, forks)
            after = arriving[node]
            for role in _roles_at(itinerary, node):
                last = add(Stage(role, node, movement, uses, fork=fork if uses else NONE), after)
                after = [last]
        forks[node] = last if len(edges) > 1 else fork
        sets_from[node] = [add(Stage(SET_ROUTE, to, movement, origin=node), [last]) for movement, to in edges]
        for number in sets_from[node]:
            arriving[stages[number].node].append(number)
        if not edges:
            lasts.append(last)
    add(Stage(OUTSIDE, stages[lasts[0]].node, stages[lasts[0]].movement), lasts)
    return stages, sets_from, runs


def _roles_at(itinerary: Itinerary, node: JourneyNode) -> tuple[int, ...]:
    """Return the roles of the stages from the beginning of the run to a node until the train goes on."""
    if not node.is_planned:
        return (RUN_TO_STAND,) if node.place is None else (RUN,)
    if not itinerary.stands[node.stands - 1].ends_a_train:
        return RUN_TO_STAND, HALT
    return (RUN_TO_STAND, ARRIVED_AT) if _is_last(itinerary, node) else (RUN_TO_STAND, ARRIVED_AT, HALT)


def _fork_of(origins: list[JourneyNode], graph: dict[JourneyNode, list[Edge]], forks: dict[JourneyNode, int]) -> int:
    """Return the fork of a node that is reached from these, or NONE if the ways that parted there have all rejoined."""
    has_rejoined = any(count == len(graph[origin]) for origin, count in Counter(origins).items())
    return NONE if has_rejoined and len(origins) > 1 else forks[origins[0]]


def _timings(
    interlocking: Interlocking, itinerary: Itinerary, stages: list[Stage], sets_from: dict[JourneyNode, list[int]]
) -> list[Timing]:
    """Follow every way on from every timing, both at once and from a stand."""
    timings = [Timing(0, itinerary.stock, None, Drive(0, 0, ()))]
    numbers = dict[tuple[int, Hashable], int]()

    def number_of(stage: int, approach: Hashable) -> int:
        if (stage, approach) not in numbers:
            numbers[stage, approach] = len(timings)
            stock = _stock_at(itinerary, stages[stage].origin)
            timings.append(Timing(stage, stock, approach, interlocking.drive(stock, stages[stage].movement, approach)))
        return numbers[stage, approach]

    for timing in timings:  # it grows
        require(len(timings) <= MAX_TIMINGS, f"it has more than {MAX_TIMINGS:,} ways to drive its routes")
        for stage in sets_from[stages[timing.stage].node]:
            timing.onward.append((number_of(stage, timing.drive.approach), number_of(stage, None)))
    return timings


def _sort_by_speed(stages: list[Stage], timings: list[Timing], sets_from: dict[JourneyNode, list[int]]) -> None:
    """Put the ways on from each node in the order of the time that an unhindered train needs to the end."""
    to_go = [0] * len(timings)
    at_node = defaultdict[JourneyNode, list[Timing]](list)
    for number in sorted(range(len(timings)), key=lambda number: -timings[number].stage):
        timing = timings[number]
        to_go[number] = timing.drive.seconds + min((to_go[at_once] for at_once, _ in timing.onward), default=0)
        at_node[stages[timing.stage].node].append(timing)
    for stage in stages:
        if len(stage.successors) > 1:
            seconds = [
                min(to_go[each.onward[way][0]] for each in at_node[stage.node]) for way in range(len(stage.successors))
            ]
            order = sorted(range(len(seconds)), key=seconds.__getitem__)
            stage.successors = [sets_from[stage.node][way] for way in order]
            for timing in at_node[stage.node]:
                timing.onward = [timing.onward[way] for way in order]


def _note_least_times(stages: list[Stage], timings: list[Timing], runs: dict[JourneyNode, int]) -> None:
    """Give each stage the least duration and the earliest releases of any timing."""
    drives = defaultdict[int, list[Drive]](list)
    for timing in timings[1:]:
        drives[timing.stage].append(timing.drive)
    seconds = defaultdict[JourneyNode, list[int]](list)
    for number, own in drives.items():
        stage = stages[number]
        earliest = map(min, zip(*(drive.cleared for drive in own), strict=True))
        stage.uses = tuple(map(ResourceUse, stage.movement.sections, earliest))
        stage.lead = own[0].lead
        seconds[stage.node] += [drive.seconds for drive in own]
    for node, run in runs.items():
        stages[run].seconds = min(seconds[node])
