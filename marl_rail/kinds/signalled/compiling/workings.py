"""A working is all that one set of vehicles does: a train, and those that it forms. It is one agent."""

from dataclasses import dataclass
from typing import NamedTuple

from marl_rail.errors import InputError, naming
from marl_rail.kinds.signalled.compiling.journeys import (
    Itinerary,
    PlannedStand,
    StagedJourney,
    UnreachableError,
    journey_of,
)
from marl_rail.kinds.signalled.compiling.movements import Interlocking, TabledInterlocking
from marl_rail.kinds.signalled.compiling.track_interlocking import TrackInterlocking
from marl_rail.kinds.signalled.model import RouteTable, Service, TimetabledStop, TrackLayout
from marl_rail.kinds.signalled.sim.records import SET_ROUTE
from marl_rail.railway.model import NONE


class StationCall(NamedTuple):
    """A planned stand. At a turnaround it is the last stop of one train and the first of the next."""

    stop: TimetabledStop  # with the platforms, the halt and the departure of both
    arriving: Service
    leaving: Service
    ends_a_train: bool


@dataclass(frozen=True, eq=False)
class Working:
    services: tuple[Service, ...]
    calls: tuple[StationCall, ...]
    journey: StagedJourney

    @property
    def name(self) -> str:
        return "/".join(service.name for service in self.services)

    def service_after(self, stands: int) -> Service:
        """Return the train as which the vehicles run after so many planned stands."""
        return self.calls[stands - 1].leaving if stands > 0 else self.services[0]

    def call_index(self, service: str, stop: int) -> int:
        """Return the index among the calls of one train's stop."""
        index = [each.name for each in self.services].index(service)
        return sum(len(earlier.stops) - 1 for earlier in self.services[:index]) + stop

    def times_alone(self) -> list[int]:
        """Return when it would arrive at each call and then at its end, on the fastest way with nothing in its way."""
        stages, timings = self.journey
        timing = timings[timings[0].onward[0][0]]
        time = self.services[0].enters - timing.drive.lead
        arrivals = []
        while True:
            stage = stages[timing.stage]
            assert stage.role == SET_ROUTE
            time += timing.drive.seconds
            if stage.movement.platform != NONE:
                arrivals.append(time)
                stop = self.calls[stage.node.stands - 1].stop
                time = max(time + stop.min_halt, stop.earliest)
            if not timing.onward:
                return [*arrivals, time]
            timing = timings[timing.onward[0][0]]


class WorkingFactory:
    """Makes the workings on one infrastructure, which share their journeys and drives."""

    def __init__(self, infrastructure: TrackLayout | RouteTable) -> None:
        self.interlocking: Interlocking = (
            TrackInterlocking(infrastructure)
            if isinstance(infrastructure, TrackLayout)
            else TabledInterlocking(infrastructure)
        )
        self._journeys = dict[Itinerary, StagedJourney]()

    def working(self, services: tuple[Service, ...]) -> Working:
        """Return the working of a diagram, or raise InputError if it has no way."""
        first = services[0]
        calls = _calls(services)
        stands = tuple(PlannedStand(call.stop.platforms, call.leaving.stock, call.ends_a_train) for call in calls)
        itinerary = Itinerary(first.stock, first.entry, stands, services[-1].exit)
        if itinerary not in self._journeys:
            try:
                with naming(f"{first.source}: train {first.name}"):
                    self._journeys[itinerary] = journey_of(self.interlocking, itinerary)
            except UnreachableError as error:
                raise InputError(_why_unreachable(services, calls, error.stand)) from None
        return Working(services, calls, self._journeys[itinerary])


def _calls(services: tuple[Service, ...]) -> tuple[StationCall, ...]:
    calls = list[StationCall]()
    for service in services:
        stops = list(service.stops)
        if calls:
            last = calls.pop()
            first = stops.pop(0)
            both = first._replace(
                platforms=first.platforms & last.stop.platforms,
                min_halt=max(first.min_halt, last.stop.min_halt, last.arriving.turnaround),
                earliest=max(first.earliest, last.stop.earliest, service.enters),
            )
            calls.append(last._replace(stop=both, leaving=service))
        for number, stop in enumerate(stops, 1):
            calls.append(StationCall(stop, service, service, service.exit is None and number == len(stops)))
    return tuple(calls)


def _why_unreachable(services: tuple[Service, ...], calls: tuple[StationCall, ...], stand: int) -> str:
    service = calls[stand].arriving if stand < len(calls) else services[-1]
    start = calls[stand - 1].stop.station if stand else service.entry
    if stand == len(calls):
        cause = f"no route leads there from {start}"
        return f"{service.source}: train {service.name} cannot reach {service.exit}, since {cause}"
    stop = calls[stand].stop
    cause = f"no route leads to a platform for it from {start}" if start else "no route places it there"
    return f"{stop.source}: train {service.name} cannot reach its stop at {stop.station}, since {cause}"
