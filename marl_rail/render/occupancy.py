"""When each resource had no free track, and which train held one all that time."""

from bisect import bisect_right
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from marl_rail.railway.model import NONE
from marl_rail.sim.tables import NEVER, Array


class FullPeriod(NamedTuple):
    """A period in which a resource has no free track, until `holder` gives one back."""

    until: int
    since: int
    resource: int
    holder: int
    left: int  # when the holder left. Its track is free only after the headway or the release time


class _Holding(NamedTuple):
    train: int
    entered: int
    left: int
    freed: int


class Occupancy:
    """It is made from STAY rows, and the ticks for which each stay's track remains taken after it."""

    def __init__(self, tracks: Array, stays: Array, releases: Array) -> None:
        order = np.lexsort((stays["entered"], stays["train"], stays["resource"]))
        left = np.where(stays["open"], NEVER, stays["left"])
        self._holdings = np.column_stack([stays["train"], stays["entered"], left, left + releases])[order]
        self._firsts = np.searchsorted(stays["resource"][order], np.arange(len(tracks) + 1))
        self._tracks = tracks
        self._full_periods = cache(self._find_full_periods)

    def next_obstacle(self, train: int, ways: Sequence[Sequence[int]], time: int) -> FullPeriod:
        """Return what closes all these ways at `time`, each a list of resources, until the first of them opens.

        If one is open, return the period that closes it next. That then begins after `time`, or never.
        """
        obstacles = [self._next_on_way(train, resources, time) for resources in ways]
        return min(obstacles, key=lambda period: (-max(period.since, time), period.until), default=_NO_PERIOD)

    def entrant(self, resource: int, time: int) -> int:
        """Return a train that entered the resource at that tick, or NONE."""
        holdings = self._holdings[self._firsts[resource] : self._firsts[resource + 1]]
        trains, entered, *_ = holdings.T
        return int(trains[entered == time].max(initial=NONE))

    def _next_on_way(self, train: int, resources: Sequence[int], time: int) -> FullPeriod:
        """Of several resources that are full at once, the one that is freed last holds the train up."""
        found = [self._next_period(train, resource, time) for resource in resources]
        return min(found, key=lambda period: (max(period.since, time), -period.until), default=_NO_PERIOD)

    def _next_period(self, train: int, resource: int, time: int) -> FullPeriod:
        periods = self._full_periods(resource)
        for number in range(bisect_right(periods, time, key=lambda period: period.until), len(periods)):
            if periods[number].holder != train:
                return periods[number]
        return _NO_PERIOD

    def _joined_holdings(self, resource: int) -> list[_Holding]:
        """Join the stays in which a train keeps the resource from one place to the next."""
        joined = list[_Holding]()
        for holding in map(
            _Holding._make, self._holdings[self._firsts[resource] : self._firsts[resource + 1]].tolist()
        ):
            is_own = joined and joined[-1].train == holding.train
            if is_own and (holding.entered == joined[-1].left or holding.entered < joined[-1].freed):
                joined[-1] = joined[-1]._replace(left=holding.left, freed=max(holding.freed, joined[-1].freed))
            else:
                joined.append(holding)
        return [holding for holding in joined if holding.freed > holding.entered]

    def _find_full_periods(self, resource: int) -> list[FullPeriod]:
        holdings = self._joined_holdings(resource)
        entries = [(holding.entered, 1, holding) for holding in holdings]
        exits = [(holding.freed, -1, holding) for holding in holdings]
        periods = []
        held = 0
        last_change = 0
        for time, change, holding in sorted(entries + exits):
            if change < 0 and held >= self._tracks[resource]:
                periods.append(FullPeriod(time, last_change, resource, holding.train, holding.left))
            last_change = time
            held += change
        return periods


_NO_PERIOD = FullPeriod(NEVER, NEVER, NONE, NONE, NEVER)
