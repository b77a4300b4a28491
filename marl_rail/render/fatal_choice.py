"""The choice after which a deadlock was certain.

The episode's moves are undone one by one, for as long as a search proves that no order of moves clears the trains.
The search leaves out time and most other trains. That can only help those that remain, so what it proves is true.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from marl_rail.railway.model import NONE
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import FEW_TRAINS

MAX_MOVES_TRIED = 100_000  # moves that the search may try for one deadlock

TrainLocation = tuple[int, int]  # a place, and its leg if the train has an itinerary
Position = frozenset[tuple[int, TrainLocation]]  # the trains on the railway, each with its location


class FatalChoice(NamedTuple):
    """At `time`, `train` chose to enter `resource`."""

    train: int
    time: int
    resource: int


class _Move(NamedTuple):
    """A move has the locations of its train before and after it. Either is None outside the railway."""

    train: int
    time: int
    before: TrainLocation | None
    after: TrainLocation | None


def fatal_choice(simulation: Simulation, knot: Collection[int]) -> FatalChoice | None:
    """Return the move after which the trains of the knot had to end in a deadlock, or None if they made no move."""
    moves = _moves_of(simulation)
    of_knot = [number for number, move in enumerate(moves) if move.train in knot and move.after]
    if not of_knot:
        return None
    search = _ClearingSearch(simulation)
    fatal = search.earliest_fatal(moves[: of_knot[-1] + 1], knot)
    everyone = range(len(simulation.railway.trains))
    if len(everyone) <= FEW_TRAINS:
        fatal = search.earliest_fatal(moves[: fatal + 1], everyone)
    train, time, _, after = moves[fatal]
    rulebook = simulation.rulebook
    chosen_at = int(rulebook.reader.clock_time(time - rulebook.ticks_to_move))
    return FatalChoice(train, chosen_at, int(rulebook.places["resource"][after[0]])) if after else None


def _moves_of(simulation: Simulation) -> list[_Move]:
    """Return an episode's moves in the order in which they were made."""
    if len(simulation.passages()):
        rows = simulation.passages()[["time", "train", "place", "leg"]].tolist()
    else:
        stays = simulation.rulebook.reader.stays(simulation.state)
        lasts = stays[(np.diff(stays["train"], append=NONE) != 0) & (stays["open"] == 0)]
        rows = stays[["entered", "train", "place", "leg"]].tolist()
        rows += [(left, train, NONE, NONE) for left, train in lasts[["left", "train"]].tolist()]
        rows.sort(key=lambda row: row[0])
    locations = dict[int, TrainLocation | None]()
    moves = []
    for time, train, place, leg in rows:
        after = None if place == NONE else (place, leg)
        moves.append(_Move(train, time, locations.get(train), after))
        locations[train] = after
    return moves


class _ClearingSearch:
    """A depth-first search for moves that clear a position. It memoises the positions that have none."""

    def __init__(self, simulation: Simulation) -> None:
        self._rulebook = simulation.rulebook
        self._tracks = self._rulebook.resources["tracks"].tolist()
        self._points = self._rulebook.places["point"]
        self._goals = self._points[self._rulebook.reader.last_goals(simulation.state)]
        self._held_in = cache(self._rulebook.reader.resources_of)
        self._ways = cache(self._find_ways)
        self._leaves = cache(self._can_leave)
        self._unsolvable = set[Position]()
        self._budget = MAX_MOVES_TRIED

    def earliest_fatal(self, moves: list[_Move], trains: Collection[int]) -> int:
        """Return the number of the earliest move after which these trains are proved stuck. They are after the last."""
        locations = {move.train: move.after for move in moves if move.train in trains}
        for number in reversed(range(len(moves))):
            move = moves[number]
            if move.train in trains:
                locations[move.train] = move.before
                position = frozenset((train, location) for train, location in locations.items() if location)
                if not self._is_unsolvable(position):
                    return number
        return len(moves) - 1

    def _is_unsolvable(self, start: Position) -> bool:
        """Tell whether no order of moves clears the position. Once the budget is spent, nothing is proved."""
        seen = {start}
        frontier = [start]
        while frontier:
            position = self._without_free_trains(frontier.pop())
            if not position or self._budget < 0:
                return False
            if position in self._unsolvable:
                continue
            for train, location in position:
                others = position - {(train, location)}
                load = self._load(others)
                onward = {others | {(train, way)} for way in self._free_ways(location, load)} - seen
                seen |= onward
                frontier += onward
        self._unsolvable |= seen
        return True

    def _without_free_trains(self, position: Position) -> Position:
        """Take off each train that has a clear run to its goal, which never harms the others."""
        while True:
            free = {each for each in position if self._has_clear_run(*each, self._load(position - {each}))}
            if not free:
                return position
            position -= free

    def _has_clear_run(self, train: int, start: TrainLocation, load: Counter[int]) -> bool:
        seen = {start}
        frontier = [start]
        while frontier:
            location = frontier.pop()
            if self._leaves(train, location):
                return True
            onward = set(self._free_ways(location, load)) - seen
            seen |= onward
            frontier += onward
        return False

    def _load(self, position: Position) -> Counter[int]:
        return Counter(resource for _, (place, _) in position for resource in self._held_in(place))

    def _free_ways(self, location: TrainLocation, load: Counter[int]) -> Iterator[TrainLocation]:
        for way in self._ways(location):
            self._budget -= 1
            if all(load[resource] < self._tracks[resource] for resource in self._held_in(way[0])):
                yield way

    def _can_leave(self, train: int, location: TrainLocation) -> bool:
        """Tell whether the train has reached its goal, or the end of a way on which it holds nothing more."""
        place, leg = location
        if leg != NONE:
            return bool(leg == self._rulebook.services["last_leg"][train])
        return bool(self._points[place] == self._goals[train]) or not (self._held_in(place) or self._ways(location))

    def _find_ways(self, location: TrainLocation) -> list[TrainLocation]:
        """Return the locations that lie one move ahead of one from which the train cannot leave the railway."""
        place, leg = location
        if leg != NONE:
            return [(int(self._rulebook.legs["place"][leg + 1]), leg + 1)]
        return [(onward, NONE) for onward in self._rulebook.successors[place].tolist() if onward != NONE]
