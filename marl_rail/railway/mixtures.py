"""Families that are made of other railways: a list of them, or one for each number in a range."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from marl_rail.errors import require
from marl_rail.railway.model import NONE, Cell, Parts, Railway, drawn

Range = tuple[int, int]  # the least and the greatest


def require_alike(railway: Railway, example: Railway) -> None:
    """Raise InputError unless one policy can play both, under one set of rules."""
    for what, own, expected in (
        ("kinds of railway", railway.kind, example.kind),
        ("rules", (railway.rules, railway.breakdown_range), (example.rules, example.breakdown_range)),
        ("actions, since only one is a grid", railway.layout.compass, example.layout.compass),
    ):
        require(own == expected, f"{example.name} and {railway.name} have different {what}, so they cannot be mixed")


def with_actions(parts: Parts, actions: int) -> Parts:
    """Return the parts with so many actions, of which the further ones lead nowhere."""
    layout = parts.layout
    first = layout.places[0]
    has = 1 + max(layout.min_ways, *(len(place.successors) for place in layout.places))
    if has >= actions:
        return parts
    wider = replace(first, successors=(*first.successors, *[NONE] * (actions - 1 - len(first.successors))))
    return parts._replace(layout=replace(layout, places=(wider, *layout.places[1:])))


def bounding_shape(railways: Sequence[Railway]) -> Cell:
    """Return the rows and columns into which all layouts of these railways fit."""
    shapes = [(railway.family or railway.layout).shape for railway in railways]
    return max(rows for rows, _ in shapes), max(columns for _, columns in shapes)


def max_points(railways: Sequence[Railway]) -> int:
    return max(railway.family.points if railway.family else len(railway.layout.points) for railway in railways)


def _pick_within(railway: Railway, seed: int, split: int, difficulty: float) -> Hashable:
    return railway.family.pick(seed, split, difficulty) if railway.family else None


def _build_within(railway: Railway, picked: Hashable) -> Parts:
    return railway.family.build(picked) if railway.family else railway.parts


@dataclass(frozen=True, eq=False)
class Mixture:
    """Seeds that follow each other take these railways in turn. Each may be a family itself."""

    railways: tuple[Railway, ...]

    def __post_init__(self) -> None:
        for railway in self.railways:
            require_alike(railway, self.railways[0])

    def as_railway(self, name: str) -> Railway:
        """Return the railway that draws from this family. That with most trains stands for all."""
        example = max(self.railways, key=lambda railway: len(railway.trains))
        return replace(example, **with_actions(example.parts, self.actions)._asdict(), name=name, family=self)

    @cached_property
    def actions(self) -> int:
        return max(railway.actions for railway in self.railways)

    @property
    def shape(self) -> Cell:
        return bounding_shape(self.railways)

    @property
    def points(self) -> int:
        return max_points(self.railways)

    @property
    def count(self) -> int | None:
        if all(railway.is_generated for railway in self.railways):
            return None
        return sum(railway.member_count for railway in self.railways)

    def pick(self, seed: int, split: int, difficulty: float) -> Hashable:
        own_seed, number = divmod(seed, len(self.railways))
        return number, _pick_within(self.railways[number], own_seed, split, difficulty)

    def build(self, picked: Hashable) -> Parts:
        assert isinstance(picked, tuple)
        number, within = picked
        return with_actions(_build_within(self.railways[number], within), self.actions)


@dataclass(frozen=True, eq=False)
class Varied:
    """Each episode draws its size and its number of trains from a range. A curriculum widens the ranges upwards."""

    load: Callable[[int | None, int | None], Railway]  # from a size and a number of trains
    sizes: Range | None
    trains: Range | None
    _loaded: dict[Hashable, Railway] = field(default_factory=dict, repr=False)

    def as_railway(self) -> Railway:
        """Return the railway that draws from this family. That with most trains stands for all."""
        example = self._most_crowded.as_railway(self._most_crowded.railways[0].name)
        return replace(example, family=self)

    @cached_property
    def _most_crowded(self) -> Mixture:
        """Load each size with the most trains, so that one that has no room for them is refused at once."""
        sizes = range(self.sizes[1], self.sizes[0] - 1, -1) if self.sizes else [None]
        return Mixture(tuple(self._railway(size, self.trains[1] if self.trains else None) for size in sizes))

    def _railway(self, size: int | None, trains: int | None) -> Railway:
        if (size, trains) not in self._loaded:
            self._loaded[size, trains] = self.load(size, trains)
        return self._loaded[size, trains]

    @property
    def shape(self) -> Cell:
        return self._most_crowded.shape

    @property
    def points(self) -> int:
        return self._most_crowded.points

    @property
    def count(self) -> int | None:
        return self._most_crowded.count

    def pick(self, seed: int, split: int, difficulty: float) -> Hashable:
        size = _drawn_from(self.sizes, seed, "size", difficulty)
        trains = _drawn_from(self.trains, seed, "trains", difficulty)
        return size, trains, _pick_within(self._railway(size, trains), seed, split, 1.0)

    def build(self, picked: Hashable) -> Parts:
        assert isinstance(picked, tuple)
        size, trains, within = picked
        return with_actions(_build_within(self._railway(size, trains), within), self._most_crowded.actions)


def _drawn_from(ends: Range | None, seed: int, purpose: str, difficulty: float) -> int | None:
    if ends is None:
        return None
    low, high = ends
    return low + drawn(seed, purpose, 1 + round(difficulty * (high - low)))
