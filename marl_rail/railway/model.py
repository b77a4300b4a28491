"""One model for lines, station graphs, grids and circuits. Times are whole ticks."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, field, fields, replace
from datetime import datetime, timedelta
from functools import cached_property, lru_cache
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from marl_rail.errors import require, require_at_least, require_share
from marl_rail.plugins import Registry
from marl_rail.railway.splits import ANY_START

NONE = -1
NORTH, EAST, SOUTH, WEST = range(4)
HEADINGS = ("north", "east", "south", "west")
STEPS = ((-1, 0), (0, 1), (1, 0), (0, -1))  # (rows, columns) moved by each heading
REWARDS: Registry[Any] = Registry(
    "reward", dict.fromkeys(("paper", "delay", "flatland", "counterfactual", "neighbourhood"), "marl_rail.sim.rewards")
)
RATES_IN_A_RANGE = 17  # evenly spread; so few that episodes share their tables
MAX_PACE = 1000
MINUTES_A_DAY = 24 * 60

Cell = tuple[int, int]
OwnRules = TypeVar("OwnRules", bound="Rules")


def opposite(heading: int) -> int:
    return (heading + 2) % 4


@dataclass(frozen=True)
class Resource:
    """A resource holds up to `tracks` trains. It is a station, a section, a track circuit or a grid cell."""

    name: str
    tracks: int = 1
    is_station: bool = False
    berth: bool | None = None  # whether the safety mask books its tracks ahead; by default if it has several
    part_of: str = ""  # the station whose name a picture shows, where that station has several resources

    @property
    def is_berth(self) -> bool:
        return self.tracks > 1 if self.berth is None else self.berth


@dataclass(frozen=True)
class Point:
    """Trains stand and decide at a point, in either direction. Track k is drawn k rows below `cell`."""

    name: str
    cell: Cell


@dataclass(frozen=True)
class Place:
    """A place is a resource, entered in one direction."""

    resource: int
    point: int
    direction: int  # EAST or WEST: the way the train travels as a whole
    heading: int  # the way it faces in the drawing
    successors: tuple[int, ...] = ()  # the place that action 1, 2, ... leads to, or NONE
    duration: int = 1  # minimum stay of a train without an itinerary


@dataclass(frozen=True)
class Layout:
    """A layout is track without trains. With `compass`, actions 1 to 4 are north, east, south and west."""

    resources: tuple[Resource, ...]
    points: tuple[Point, ...]
    places: tuple[Place, ...]
    ends: tuple[int, ...]  # points at which routed trains enter and leave
    track_cells: frozenset[Cell]
    compass: bool = False
    is_map: bool = False  # its places are the cells of a grid, and are drawn where they lie
    can_be_drawn: bool = True  # False: its cells serve images, but say nothing of where the track runs
    min_ways: int = 1  # a train that chooses its route has so many moving actions, even if no switch needs them

    @property
    def shape(self) -> Cell:
        return 1 + max(row for row, _ in self.track_cells), 1 + max(column for _, column in self.track_cells)


class Leg(NamedTuple):
    """A leg is one place of an itinerary."""

    place: int
    duration: int  # minimum stay
    earliest: int | None = None  # the train never leaves before this
    due: int | None = None  # leaving after this counts as delay
    arrival: int | None = None  # the timetabled one, which binds nobody
    track: int = NONE  # taken if it is free; otherwise any
    own: Any = None  # what only its kind of railway knows of it


@dataclass(frozen=True)
class Train:
    """A train follows `itinerary`, or finds its own way from the place `origin` to the point `destination`."""

    name: str
    priority: int = 1  # 1 is the highest
    start: int = 0  # it enters its first place no earlier
    itinerary: tuple[Leg, ...] = ()
    repeats: bool = False  # the itinerary is a circuit
    origin: int = NONE  # NONE: placed at random in each episode
    destination: int = NONE
    closes: int | None = None  # it only stands in for a track that is closed from this tick
    pace: int = 1  # without an itinerary, it takes this many times each place's duration
    own: Any = None  # what only its kind of railway knows of it


@dataclass(frozen=True)
class Rules:
    """The rules that may differ between railways. A kind adds its own in a subclass.

    docs/railways/simulator.md states the rules that never differ.
    """

    made_for: ClassVar[str] = "any railway"  # what a message says of a subclass whose rule is set on another kind
    harmless_elsewhere: ClassVar[bool] = False  # that gives a warning, and not an error

    headway: int = 1  # a track is free so many ticks after a train has left it
    wait: int = 1  # a train that chooses to wait decides again so many ticks later
    patience: int = 120  # the episode times out when a train has waited so many times in a row with nothing running
    # The episode times out at this tick; by default after twice the time to run the trains one by one.
    time_limit: int | None = None
    # Each episode moves each train's timetable by up to so many ticks, either way; a line has 30, except in `schedule`
    # and with `timetables`.
    shift: int = 0
    breakdown_rate: float = 0.0  # the probability of a breakdown in each place
    breakdown_min: int = 5  # the fewest ticks that a breakdown lasts
    breakdown_max: int = 20  # the most ticks that a breakdown lasts
    slow_rate: float = 0.0  # the probability of extra running time in each place that is not a station
    slow_max: int = 5  # the most ticks of such extra running time
    reward: str = "paper"  # the reward's name; a line has `delay`, and a Flatland level `flatland`
    deadlock_penalty: float = 1000.0  # what each deadlocked train loses under the reward `delay`

    def __post_init__(self) -> None:
        require_at_least(0, headway=self.headway, shift=self.shift, deadlock_penalty=self.deadlock_penalty)
        require_at_least(1, wait=self.wait, patience=self.patience, time_limit=self.time_limit)
        require_at_least(1, breakdown_min=self.breakdown_min, slow_max=self.slow_max)
        require_at_least(self.breakdown_min, breakdown_max=self.breakdown_max)
        require_share(breakdown_rate=self.breakdown_rate, slow_rate=self.slow_rate)
        REWARDS.require(self.reward)

    @property
    def disturbed(self) -> bool:
        """Tell whether trains lose time at random."""
        return bool(self.breakdown_rate or self.slow_rate)

    def as_type(self, subclass: type[OwnRules]) -> OwnRules:
        """Return the same rules as those of a kind, with its defaults for the rules that are missing here."""
        if isinstance(self, subclass):
            return self
        return subclass(**{rule.name: getattr(self, rule.name) for rule in fields(Rules)})

    def changed(self) -> list[str]:
        """Return the names of the rules that differ from their defaults."""
        return [rule.name for rule in fields(self) if getattr(self, rule.name) != rule.default]


class Parts(NamedTuple):
    """The fields of a `Railway` that may differ from one episode to the next."""

    layout: Layout
    trains: tuple[Train, ...]
    level: Any = None
    problem: Any = None
    epoch: datetime | None = None
    zone: timedelta | None = None
    operations: Any = None


class Family(Protocol):
    """A family is a set of layouts with their trains, of which each episode draws one."""

    @property
    def shape(self) -> Cell:
        """Return the rows and columns into which every member's drawing fits."""

    @property
    def points(self) -> int:
        """Return a number of points that no member exceeds."""

    @property
    def count(self) -> int | None:
        """Return the number of members that all splits share, or None if members are generated and split."""

    def pick(self, seed: int, split: int, difficulty: float) -> Hashable:
        """Choose an episode's member. At a `difficulty` of 0 it is the easiest, and at 1 what was asked for."""

    def build(self, picked: Hashable) -> Parts:
        """Build the member that `pick` has chosen."""


@dataclass(frozen=True, eq=False)
class Railway:
    """A railway is a layout with its traffic and its rules. With a `family`, they are one example.

    >>> railway = marl_rail.load_railway("station")
    >>> len(railway.trains), railway.actions
    (4, 3)
    """

    layout: Layout = field(repr=False)
    trains: tuple[Train, ...] = field(repr=False)
    rules: Rules = Rules()
    name: str = "railway"
    epoch: datetime | None = None  # the date and time of tick 0
    family: Family | None = field(default=None, repr=False)
    # A kind keeps what it built the railway from in `operations`, `level` or `problem`. The core reads none of them.
    operations: Any = field(default=None, repr=False)
    level: Any = field(default=None, repr=False)
    zone: timedelta | None = field(default=None, repr=False)  # the offset of `epoch` from UTC, if it is known
    problem: Any = field(default=None, repr=False)
    kind: str = ""  # its name in the registry of kinds; by default "timetable" or "routing"
    stated_rules: frozenset[str] = field(default=frozenset(), repr=False)  # those that a user or a file has set
    breakdown_range: tuple[float, float] | None = None  # from which each episode draws `rules.breakdown_rate`
    tick: timedelta = field(default=timedelta(minutes=1), repr=False)  # its length, where there is an `epoch`

    def __post_init__(self) -> None:
        require(self.trains, f"{self.name}: there are no trains")
        styles = {(bool(train.itinerary), train.origin == NONE) for train in self.trains}
        require(len(styles) == 1, f"{self.name}: all trains need an itinerary, or all an origin, or all neither")
        for train in self.trains:
            require(train.priority >= 1, f"{self.name}: train {train.name} needs a priority of 1 or more")
            require(1 <= train.pace <= MAX_PACE, f"{self.name}: train {train.name} needs a pace from 1 to {MAX_PACE}")
        if not self.kind:
            object.__setattr__(self, "kind", "timetable" if self.trains[0].itinerary else "routing")

    def of_episode(self, seed: int, split: int = ANY_START, difficulty: float = 1.0) -> "Railway":
        """Return the railway on which the episode with this seed is played."""
        railway = _member(self, self.family.pick(seed, split, difficulty)) if self.family else self
        if self.breakdown_range is None:
            return railway
        rates = np.linspace(*self.breakdown_range, RATES_IN_A_RANGE)
        return _with_breakdown_rate(railway, float(rates[drawn(seed, "breakdown_rate", len(rates))]))

    def timestamp(self, tick: int) -> str:
        """Write a tick as a date and time. The railway must have an `epoch`."""
        assert self.epoch is not None
        return (self.epoch + int(tick) * self.tick).isoformat()

    @property
    def is_generated(self) -> bool:
        """Tell whether each episode builds a layout of its own, so that tests meet unseen ones."""
        return self.family is not None and self.family.count is None

    @property
    def member_count(self) -> int:
        """Return the number of fixed layouts that take turns. It is 1 if there is one, or if they are generated."""
        return (self.family and self.family.count) or 1

    @property
    def parts(self) -> Parts:
        return Parts(*(getattr(self, name) for name in Parts._fields))

    @property
    def leg_count(self) -> int:
        return sum(len(train.itinerary) for train in self.trains)

    @property
    def random_starts(self) -> bool:
        return not self.trains[0].itinerary and self.trains[0].origin == NONE

    @cached_property
    def actions(self) -> int:
        """Return the number of actions. Action 0 waits, and an itinerary leaves one way to go."""
        if self.trains[0].itinerary:
            return 2
        return 1 + max(self.layout.min_ways, *(len(place.successors) for place in self.layout.places))


@lru_cache(maxsize=256)
def _member(railway: Railway, picked: Hashable) -> Railway:
    """Build a member of the railway's family once, so that episodes on it share its tables."""
    assert railway.family
    return replace(railway, **railway.family.build(picked)._asdict(), family=None)


@lru_cache(maxsize=256)
def _with_breakdown_rate(railway: Railway, rate: float) -> Railway:
    return replace(railway, rules=replace(railway.rules, breakdown_rate=rate), breakdown_range=None)


def drawn(seed: int, purpose: str, choices: int) -> int:
    """Return a number below `choices` that the seed fixes. Draws for different purposes are independent."""
    digest = hashlib.blake2b(f"{purpose}/{seed}".encode(), digest_size=8).digest()
    return int.from_bytes(digest) % choices
