"""Layouts from a generator that a user has registered."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from marl_rail.errors import InputError, require
from marl_rail.notices import warn
from marl_rail.railway.mixtures import Mixture, require_alike, with_actions
from marl_rail.railway.model import NONE, Cell, Layout, Parts, Railway
from marl_rail.railway.splits import (
    ANY_START,
    HELD_OUT_LAYOUTS,
    TEST_START,
    TRAINING_START,
    VALIDATION_START,
    colour_hash,
    split_of,
)

SAMPLES = 48  # layouts from which the sizes and the splits of all are judged
ROOM_TO_SPARE = 2  # times the points of the largest sample, for `obs=vector`
MAX_DRAWS = 2000
NO_EPISODE = 1 << 62  # a seed that no episode has


@dataclass(frozen=True, eq=False)
class OwnLayouts:
    """A layout's split follows from its connections, so training meets no test layout however that is drawn."""

    name: str
    make: Callable[[np.random.Generator, int], Railway]
    size: int

    count = None

    def as_railway(self) -> Railway:
        """Return the railway that draws from this family."""
        if TEST_START not in self._splits:
            warn(f"env={self.name} gives too few different layouts to hold any out, so tests use those of training.")
        return replace(self._samples.as_railway(self.name), family=self)

    @cached_property
    def _samples(self) -> Mixture:
        return Mixture(tuple(self.make(np.random.default_rng([NO_EPISODE, k]), self.size) for k in range(SAMPLES)))

    @cached_property
    def _splits(self) -> set[int]:
        """Return the splits that have layouts of their own."""
        found = {_split_of(sample.layout) for sample in self._samples.railways}
        return found if {TRAINING_START, TEST_START} <= found else set()

    @property
    def shape(self) -> Cell:
        return self._samples.shape

    @property
    def points(self) -> int:
        return ROOM_TO_SPARE * self._samples.points

    def pick(self, seed: int, split: int, difficulty: float) -> Hashable:
        """Leave the size as it is, since nothing says which smaller ones the generator takes."""
        return seed, split

    def build(self, picked: Hashable) -> Parts:
        assert isinstance(picked, tuple)
        seed, split = picked
        for attempt in range(MAX_DRAWS):
            railway = self.make(np.random.default_rng([seed, attempt]), self.size)
            if self._serves(railway.layout, split):
                self._require_like_the_samples(railway)
                return with_actions(railway.parts, self._samples.actions)
        raise InputError(f"env={self.name} gave no layout for this split in {MAX_DRAWS} draws")

    def _serves(self, layout: Layout, split: int) -> bool:
        if not self._splits:
            return True
        if split == ANY_START or (split == VALIDATION_START and split not in self._splits):
            return _split_of(layout) != TEST_START
        return _split_of(layout) == split

    def _require_like_the_samples(self, railway: Railway) -> None:
        samples = self._samples
        require_alike(railway, samples.railways[0])
        max_trains = max(len(sample.trains) for sample in samples.railways)
        for what, has, room in (
            ("actions", railway.actions, samples.actions),
            ("trains", len(railway.trains), max_trains),
        ):
            cause = f"a layout has {has} {what}, but the first {SAMPLES} had at most {room}"
            require(has <= room, f"env={self.name}: {cause}; make such layouts more common, or leave them out")


def _split_of(layout: Layout) -> int:
    beside = defaultdict(set)
    for place in layout.places:
        for successor in place.successors:
            if successor != NONE:
                beside[place.resource].add(layout.places[successor].resource)
                beside[layout.places[successor].resource].add(place.resource)
    tracks = {resource: layout.resources[resource].tracks for resource in beside}
    return split_of(colour_hash(beside, tracks), HELD_OUT_LAYOUTS)
