"""The workings of a signalled railway become the trains of a dispatching problem.

An operation's times are those at which its route must be set, for any `rules.setup` and `rules.release`. The rulebook
adds those. A connection is a resource, which the feeder holds from the beginning until its passengers have changed.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from marl_rail.errors import require
from marl_rail.kinds.displib.problem import Charge, DispatchingProblem, Operation, ResourceUse
from marl_rail.kinds.signalled.compiling.journeys import START, Stage
from marl_rail.kinds.signalled.compiling.movements import Interlocking
from marl_rail.kinds.signalled.compiling.workings import Working, WorkingFactory
from marl_rail.kinds.signalled.model import Service, SignalledRailway
from marl_rail.kinds.signalled.sim.records import ARRIVED_AT, HALT, OUTSIDE, RUN_TO_STAND, SET_ROUTE
from marl_rail.railway.model import NONE

MAX_OPERATIONS = 1_000_000
MIN_COST_SCALE = 60  # units of cost in a second of delay, so that small amounts of energy count too


@dataclass(frozen=True, eq=False)
class SignalledProblem(DispatchingProblem):
    """Its first resources are the sections. A second of delay costs `cost_scale`, divided by the train's priority."""

    railway: SignalledRailway
    interlocking: Interlocking
    workings: tuple[Working, ...]
    cost_scale: int
    departures: int  # over which the delay is averaged


class Precedences(NamedTuple):
    """The resources through which one working waits for others, and they for it."""

    offered: dict[int, list[ResourceUse]]  # by the index of the call whose arrival releases them; NONE is its entry
    needed: dict[int, list[ResourceUse]]  # likewise, by the departure that takes them


def compile_problem(railway: SignalledRailway, name: str, factory: WorkingFactory | None = None) -> SignalledProblem:
    """Return the railway's problem, or raise InputError if a train cannot run or the railway is too large."""
    factory = factory or WorkingFactory(railway.infrastructure)
    workings = []
    size = 0
    for diagram in railway.diagrams:
        workings.append(factory.working(diagram))
        size += len(workings[-1].journey.stages)
        require(size <= MAX_OPERATIONS, f"{name}: its trains have more than {MAX_OPERATIONS:,} operations; use fewer")
    scale = math.lcm(MIN_COST_SCALE, *(service.priority for service in railway.services))
    resources = list(railway.infrastructure.sections)
    precedences = _precedences(railway, workings, resources)
    start = min(map(_first_route_time, workings)) - 1
    trains = tuple(_operations(each, own, scale, start) for each, own in zip(workings, precedences, strict=True))
    departures = len(railway.services) + sum(call.stop.due is not None for each in workings for call in each.calls)
    return SignalledProblem(
        name, tuple(resources), trains, railway, factory.interlocking, tuple(workings), scale, departures
    )


def _precedences(railway: SignalledRailway, workings: Sequence[Working], resources: list[str]) -> list[Precedences]:
    """Add a resource for each connection, and for each train that must enter after another."""
    numbers = {service.name: number for number, working in enumerate(workings) for service in working.services}
    precedences = [Precedences(defaultdict(list), defaultdict(list)) for _ in workings]

    def add(name: str, first: str, arrival: int, second: str, departure: int, seconds: int) -> None:
        precedences[numbers[first]].offered[arrival].append(ResourceUse(len(resources), seconds))
        precedences[numbers[second]].needed[departure].append(ResourceUse(len(resources), 0))
        resources.append(name)

    for feeder, feeder_stop, train, stop, seconds in railway.connections:
        arrival = workings[numbers[feeder]].call_index(feeder, feeder_stop)
        departure = workings[numbers[train]].call_index(train, stop)
        add(f"the connection from {feeder} to {train}", feeder, arrival, train, departure, seconds)
    for service in railway.services:
        if service.follows:
            add(f"the entry of {service.follows} before {service.name}", service.follows, NONE, service.name, NONE, 0)
    return precedences


def _first_route_time(working: Working) -> int:
    stages = working.journey.stages
    return working.services[0].enters - max(stages[way].lead for way in stages[0].successors)


def _operations(working: Working, precedences: Precedences, scale: int, start: int) -> tuple[Operation, ...]:
    """Give each stage of a journey the times and the charges of this working. Pinned trains begin at `start`."""
    stages = working.journey.stages
    alone = working.times_alone()
    arrivals = {stage.node: stage.seconds for stage in stages if stage.role == RUN_TO_STAND}

    def charges(service: Service, due: int | None) -> tuple[Charge, ...]:
        return () if due is None else (Charge(due, scale // service.priority, 0),)

    def end_charges(service: Service, index: int) -> tuple[Charge, ...]:
        return charges(service, alone[index] if service.due is None else service.due)

    operations = [_first_operation(working, precedences, start)]
    for stage in stages[1:]:
        index = stage.node.stands - 1
        duration = stage.seconds
        earliest = 0
        charged: tuple[Charge, ...] = ()
        if stage.role == SET_ROUTE and stage.origin == START:
            earliest = working.services[0].enters - stage.lead
        elif stage.role == SET_ROUTE and stage.origin.is_planned:
            call = working.calls[stage.origin.stands - 1]
            charged = charges(call.leaving, call.stop.due)
        elif stage.role == RUN_TO_STAND and stage.node.is_planned and not working.calls[index].ends_a_train:
            duration += working.calls[index].stop.min_halt
        elif stage.role == ARRIVED_AT:
            duration = working.calls[index].stop.min_halt
            charged = end_charges(working.calls[index].arriving, index)
        elif stage.role == HALT or (stage.role == OUTSIDE and stage.node.is_planned):
            earliest = working.calls[index].stop.earliest
        elif stage.role == OUTSIDE:
            charged = end_charges(working.services[-1], len(working.calls))
        uses = stage.uses
        if precedences.offered or precedences.needed:
            uses += _precedence_uses(stage, precedences, arrivals.get(stage.node, 0))
        operations.append(Operation(tuple(stage.successors), duration, earliest, None, uses, charged))
    return tuple(operations)


def _first_operation(working: Working, precedences: Precedences, start: int) -> Operation:
    """A train that holds anything before it enters does so from the beginning."""
    stages = working.journey.stages
    uses = tuple(use._replace(release=0) for offered in precedences.offered.values() for use in offered)
    if working.services[0].is_in_place:
        uses = stages[stages[0].successors[0]].uses + uses
    if uses:
        return Operation(tuple(stages[0].successors), 0, start, start, uses)
    return Operation(tuple(stages[0].successors), 0, _first_route_time(working), None, ())


def _precedence_uses(stage: Stage, precedences: Precedences, run_seconds: int) -> tuple[ResourceUse, ...]:
    """Return the connections that a train holds in a stage, which leads to a node in `run_seconds` at least."""
    uses = []
    arrives = stage.role == SET_ROUTE and stage.node.is_planned
    for index, offered in precedences.offered.items():
        if index >= stage.node.stands:
            uses += [use._replace(release=0) for use in offered]
        elif arrives and index == stage.node.stands - 1:
            uses += [use._replace(release=run_seconds + use.release) for use in offered]
    if stage.role == SET_ROUTE and (stage.origin.is_planned or stage.origin == START):
        uses += precedences.needed.get(max(NONE, stage.origin.stands - 1), ())
    return tuple(uses)
