"""Environments whose layout changes from one episode to the next."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from marl_rail.errors import InputError, require_one_of, require_whole
from marl_rail.kinds.stations.generators import track_plans
from marl_rail.kinds.stations.generators.track_plans import TrackPlan
from marl_rail.kinds.stations.railway.routes import distances
from marl_rail.railway.drawing import mirrored
from marl_rail.railway.model import Cell, Layout, Parts, Train
from marl_rail.railway.splits import ANY_START, HELD_OUT_LAYOUTS, TEST_START, split_of

KINDS = {"station": track_plans.station, "junction": track_plans.junction, "corridor": track_plans.corridor}
FORMS = {"graph": track_plans.as_graph, "grid": track_plans.as_grid}
MIN_SIZE = 2
MAX_SIZE = 30
MIN_TRAINS = 2
TRACKS_PER_TRAIN = 2.5  # with fewer, hardly any random start is solvable
TICKS_PER_TRAIN = 2  # trains reach a corridor over this period
MIN_SWITCHES = 2
MAX_DRAWS = 2000


@dataclass(frozen=True)
class EitherWay:
    """Each episode has a layout or its mirror image, with equal probability."""

    layout: Layout
    trains: tuple[Train, ...]

    count = 2

    @property
    def shape(self) -> Cell:
        return self.layout.shape

    @property
    def points(self) -> int:
        return len(self.layout.points)

    def pick(self, seed: int, split: int, difficulty: float) -> Hashable:
        return seed % 2

    def build(self, picked: Hashable) -> Parts:
        return Parts(mirrored(self.layout) if picked else self.layout, self.trains)


class LayoutSpec(NamedTuple):
    seed: int
    split: int
    size: int
    trains: int


@dataclass(frozen=True)
class RandomLayouts:
    """A layout is held out by its connections alone, so training meets no test layout in any form or mirror image."""

    kind: str = "station"
    form: str = "graph"
    size: int = 3
    trains: int = 4

    count = None

    def __post_init__(self) -> None:
        require_one_of("kind", self.kind, KINDS)
        require_one_of("form", self.form, FORMS)
        require_whole(MIN_SIZE, MAX_SIZE, size=self.size)
        require_whole(1, 1000, trains=self.trains)

    @property
    def _max_columns(self) -> int:
        return (10 if self.kind == "corridor" else 6) * self.size + 10

    @property
    def _max_lanes(self) -> int:
        return self.size + 4 if self.kind == "station" else 7

    @property
    def shape(self) -> Cell:
        return 2 * self._max_lanes - 1, 2 * self._max_columns + 1

    @property
    def points(self) -> int:
        return (self._max_columns + 1) * (self._max_lanes // 2 + 1) * (2 if self.form == "grid" else 1)

    def pick(self, seed: int, split: int, difficulty: float) -> Hashable:
        def grown(minimum: int, maximum: int) -> int:
            return min(maximum, minimum + round(difficulty * (maximum - minimum)))

        # A corridor with a few trains has hardly a meet.
        min_trains = 3 * self.trains // 4 if self.kind == "corridor" else MIN_TRAINS
        return LayoutSpec(seed, split, grown(MIN_SIZE, self.size), grown(max(1, min_trains), self.trains))

    def build(self, picked: Hashable) -> Parts:
        assert isinstance(picked, LayoutSpec)
        for attempt in range(MAX_DRAWS + 1):
            if attempt == MAX_DRAWS:
                raise InputError(f"a {self.kind} of size {picked.size} is too small for {picked.trains} trains")
            plan = KINDS[self.kind](f"{picked.seed}/{attempt}", picked.size)
            if not self._fits(plan, picked) or not _in_split(plan, picked.split, attempt):
                continue
            layout = FORMS[self.form](plan)
            if len(layout.points) <= self.points and layout.shape[0] <= self.shape[0]:
                break
        layout = mirrored(layout) if plan.uniform() < 0.5 else layout
        if self.kind == "corridor":
            return Parts(layout, _through_trains(layout, plan, picked.trains))
        return Parts(layout, tuple(Train(str(k)) for k in range(picked.trains)))

    def _fits(self, plan: TrackPlan, spec: LayoutSpec) -> bool:
        tracks = sum(len({west for west, _ in column}) for column in plan.columns)
        return (
            len(plan.columns) <= self._max_columns
            and sum(any(west != east for west, east in column) for column in plan.columns) >= MIN_SWITCHES
            and (self.kind == "corridor" or tracks >= TRACKS_PER_TRAIN * spec.trains)
        )


def _in_split(plan: TrackPlan, split: int, attempt: int) -> bool:
    """Tell whether a plan may serve. A small family may have none for validation, which then uses those of training."""
    own = split_of(track_plans.fingerprint(plan), HELD_OUT_LAYOUTS)
    lenient = split == ANY_START or (split != TEST_START and attempt >= MAX_DRAWS // 2)
    return own != TEST_START if lenient else own == split


def _through_trains(layout: Layout, plan: TrackPlan, trains: int) -> tuple[Train, ...]:
    """Return trains that run from any end to any end on the other side."""
    entered = {successor for place in layout.places for successor in place.successors}
    reaching = zip(layout.ends, distances(layout, list(layout.ends)), strict=True)
    journeys = sorted((place, end) for end, places in reaching for place in places if place not in entered)
    starts = sorted(plan.randint(0, TICKS_PER_TRAIN * trains) for _ in range(trains))
    chosen = [journeys[plan.randint(0, len(journeys) - 1)] for _ in starts]
    return tuple(
        Train(str(k), start=start - starts[0], origin=origin, destination=end)
        for k, (start, (origin, end)) in enumerate(zip(starts, chosen, strict=True))
    )
