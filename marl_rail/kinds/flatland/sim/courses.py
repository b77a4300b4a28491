"""A course is what is left of a journey: the stops to come, and then the targets. Trains of one line share theirs.

A train's `destination` is the number of its course, which changes when it reaches a platform of its next stop. A stop
from which no route leads on, or to which none leads, is left out in the same way.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.kinds.flatland.railway.level import Level, LevelTrain, Position
from marl_rail.kinds.flatland.railway.moves_to_go import BackwardSearch
from marl_rail.sim.tables import NEVER, Array, Tables, record

COURSE = record(
    "stops_left",
    "rest",  # the course without its next stop
    "moves_after",  # the fewest from that stop to the target
)

Places = tuple[int, ...]
Course = tuple[Places, ...]  # the platforms of each stop, and last the targets


class Courses(NamedTuple):
    """Each array has a row for each course."""

    table: Array  # COURSE
    to_go: Array  # [course, place] moves to the target, by way of the stops, or NEVER
    to_next: Array  # [course, place] moves to the next stop, or to the target if none is left
    onward: Array  # [course, place] the course of a train that has reached the place; empty on a level without stops
    goals: Array  # a place of the next stop, or of the target
    numbers: dict[Course, int]


class PlaceFinder:
    """Turns the positions of a level into the numbers of places."""

    def __init__(self, places: Array) -> None:
        self._numbers = {position: k for k, position in enumerate(places[["row", "column", "heading"]].tolist())}

    def among(self, positions: Iterable[Position]) -> Places:
        """Return the places of these positions, without those at which no train can be."""
        return tuple(sorted({self._numbers[position] for position in positions if position in self._numbers}))

    def course_of(self, train: LevelTrain) -> Course:
        """Return the train's whole course."""
        return (*(self.among(stop.platforms) for stop in train.stops), self.among(train.targets))


def courses_of(level: Level, finder: PlaceFinder, successors: Array, has_no_exit: Array) -> Courses:
    """Work out all courses that the level's trains can have, the shortest first."""
    whole = {finder.course_of(train) for train in level.trains}
    listed = sorted({course[k:] for course in whole for k in range(len(course))}, key=lambda each: (len(each), each))
    has_stops = len(listed[-1]) > 1
    to_go = np.empty((len(listed), len(successors)), np.int64)
    courses = Courses(
        table=np.zeros(len(listed), COURSE),
        to_go=to_go,
        to_next=np.empty_like(to_go) if has_stops else to_go,
        onward=np.empty(to_go.shape if has_stops else (0, 0), np.int32),
        goals=np.zeros(len(listed), np.int64),
        numbers={course: number for number, course in enumerate(listed)},
    )
    search = BackwardSearch(successors, NEVER)
    for number, course in enumerate(listed):
        if len(course) > 1:
            _add_stop(courses, course, search)
            continue
        to_go[number] = np.where(has_no_exit, NEVER, search.to(course[0]))  # even a start on the target needs an exit
        courses.to_next[number] = to_go[number]
        courses.goals[number] = min(course[0], default=0)
        courses.onward[number : number + 1] = number
    return courses


def _add_stop(courses: Courses, course: Course, search: BackwardSearch) -> None:
    """Fill in the rows of a course, given those of all that follow it."""
    number = courses.numbers[course]
    targets = course[-1]  # a train that reaches one is taken off the grid
    candidates = np.array([place for place in course[0] if place not in targets], np.int64)
    for skipped in range(1, len(course)):
        moves_after = courses.to_go[courses.numbers[course[skipped:]], candidates]
        if (moves_after < NEVER).any():
            break
    platforms = candidates[moves_after < NEVER]
    courses.to_go[number] = search.to(platforms, moves_after[moves_after < NEVER], avoiding=targets)
    courses.to_next[number] = search.to(platforms, avoiding=targets)
    is_behind = courses.to_go[number] == NEVER
    is_behind[platforms] = True
    courses.onward[number] = np.where(is_behind, courses.onward[courses.numbers[course[1:]]], number)
    courses.table[number] = len(course) - 1, courses.numbers[course[1:]], moves_after.min(initial=NEVER)
    courses.goals[number] = platforms[moves_after[moves_after < NEVER].argmin()] if len(platforms) else 0


@inline
def course_at(rulebook: Tables, course: int, place: int) -> int:
    """Return what is left of the course for a train that has reached the place."""
    return int(rulebook.own.onward[course, place]) if len(rulebook.own.onward) else course


@inline
def moves_to_go(rulebook: Tables, course: int, place: int) -> int:
    """Return the fewest moves from the place to the end of the course, or NEVER."""
    return int(rulebook.own.to_go[course, place])


@inline
def next_stop(rulebook: Tables, train: int, course: int) -> int:
    """Return the number of the course's next stop among all stops. With none left, it is the train's `stop_end`."""
    return int(rulebook.own.trains[train].stop_end - rulebook.own.courses[course].stops_left)
