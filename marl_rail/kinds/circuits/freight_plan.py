"""A freight operation as its planner describes it: stations, and circuits that trains run over and over."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Station(NamedTuple):
    """Trains meet at a station, and may be processed there."""

    name: str
    tracks: int  # for the trains from each neighbour
    switch_waiting: int  # what a meet here costs the train that waits
    switch_priority: int  # and the one that arrives
    kilometres: Mapping[str, float]  # by graph section


class CircuitStep(NamedTuple):
    """One row of an itinerary: the run to the next station, and the processing there."""

    origin: str
    destination: str
    travel: int
    process: int = 0  # at the destination, for one train at a time
    block: int = 0  # no other train is processed there for this long afterwards
    favoured: bool = False  # operator priority on the segment
    double: bool = False
    travel_spread: float = 0.0  # standard deviations
    process_spread: float = 0.0


class Position(NamedTuple):
    """A position says where on its circuit a train starts."""

    step: int
    under_way: bool  # on the step's segment; otherwise at its origin
    minutes: int  # until it arrives, or may leave


@dataclass(frozen=True)
class Circuit:
    """A circuit is an itinerary with its trains.

    They go round a closed one for ever, and leave an open one at its end.
    """

    name: str
    steps: tuple[CircuitStep, ...]
    trains: int  # of an open circuit, the most at once
    frequency: int = 0  # minutes between departures; 0 for a closed circuit
    first: int = 0  # the first departure
    positions: tuple[Position, ...] = ()  # of its first trains

    @property
    def free_cycle(self) -> int:
        """Return the minutes that a cycle takes if the train never waits."""
        return sum(step.travel + step.process for step in self.steps)


@dataclass(frozen=True)
class FreightPlan:
    """A freight plan has the stations by name, and the circuits between them."""

    stations: Mapping[str, Station] = field(repr=False)
    circuits: tuple[Circuit, ...]


class Duty(NamedTuple):
    """A duty is what a circuit asks of a train in one leg, beyond its time."""

    spread: float = 0.0
    favoured: bool = False
    contested: bool = False  # a single-track segment
    terminal: int = -1  # the resource that stands for the station's one place of processing
    block: int = 0
    switch_waiting: int = 0
    switch_priority: int = 0


class Posting(NamedTuple):
    """The circuit that a train runs, and where on it the train starts."""

    circuit: int
    start_leg: int = -1  # it stands in this leg from the first tick; by default it is placed at random
