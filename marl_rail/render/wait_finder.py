"""Find the waits of an episode.

A train waits from when it may leave a place until it does. The log shows when another train held what it needed next.
For the rest of the time, the simulator says whether the policy or the safety mask held it, as the episode is rerun.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from marl_rail.railway.model import NONE
from marl_rail.render.occupancy import Occupancy
from marl_rail.render.rerun import Rerun
from marl_rail.render.scene import blockers
from marl_rail.render.waits import BLOCKED, BROKEN, CHOSEN, DEADLOCKED, MASKED, UNKNOWN, Wait
from marl_rail.sim.reader import stays_from_log
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED, NOT_STARTED, SOLVED
from marl_rail.sim.tables import NEVER, Array

NOT_WAITING = ""  # stands for a cause while a train is still under way, though the log has it ready

Breakdowns = Mapping[int, Sequence[tuple[int, int]]]  # for each train, from when until when


class CauseLog:
    """What holds each train from tick to tick, if no other train is in its way."""

    def __init__(self, first: str) -> None:
        self._changes = defaultdict[int, list[tuple[int, str]]](lambda: [(-NEVER, first)])

    def note(self, train: int, since: int, cause: str) -> None:
        """Let the cause hold from this tick on, in place of any that was noted for then or later."""
        changes = self._changes[train]
        while changes[-1][0] >= since:
            changes.pop()
        if changes[-1][1] != cause:
            changes.append((since, cause))

    def at(self, train: int, time: int) -> tuple[str, int]:
        """Return the cause at this tick, and the tick of the next change."""
        changes = self._changes[train]
        later = bisect_right(changes, time, key=lambda change: change[0])
        return changes[later - 1][1], changes[later][0] if later < len(changes) else NEVER


class _Halt(NamedTuple):
    """A halt is all the time for which a train stayed in one place although it was ready."""

    train: int
    place: int  # or NONE outside the railway
    since: int
    until: int
    onward: list[int]  # the place that it took next. If it never left, all that it could have taken
    stopping_time: int = 0


class WaitFinder:
    """Finds the waits of one episode within a period. A kind overrides the public methods where it differs.

    A kind that plays the episode again in its own way gives the `causes`.
    """

    def __init__(
        self, simulation: Simulation, period: tuple[int, int] = (-NEVER, NEVER), causes: CauseLog | None = None
    ) -> None:
        self.simulation = simulation
        self.rulebook = simulation.rulebook
        self.first = self._tick_at(period[0])
        self.last = min(simulation.now, self._tick_at(period[1]))
        self.visits = self.read_visits()
        self.causes = causes or CauseLog(CHOSEN)
        # Without a log, the time that a train has lost at random would look like a wait.
        hides_lost_time = simulation.railway.rules.disturbed and not len(simulation.passages())
        if causes is None and (simulation.safety or hides_lost_time):
            self.ask_simulator(Rerun(simulation, self.visits), hides_lost_time)

    def read_visits(self) -> Array:
        """Return a STAY row for each place that a train has entered, even if it holds several resources there."""
        if len(self.simulation.passages()):
            return stays_from_log(self.rulebook, self.simulation.state)
        return self.rulebook.reader.stays(self.simulation.state)

    def ask_simulator(self, rerun: Rerun, hides_lost_time: bool) -> None:
        """Note the causes. A train that has a free way and is not asked is held by the mask."""
        entries = self.entries_before_halts() if hides_lost_time else {}
        for tick in rerun.stops(entries, self.last - 1):
            self.note_when_ready(rerun, entries[tick])
        unasked = MASKED if self.simulation.safety else CHOSEN
        self.causes = CauseLog(unasked)
        for train, declined in enumerate(rerun.declined):
            for since, until in declined:
                self.causes.note(train, since, CHOSEN)
                self.causes.note(train, until, unasked)
            self.causes.note(train, rerun.differs_from, UNKNOWN)

    def entries_before_halts(self) -> dict[int, list[int]]:
        """Return the rows of `visits` that may last longer than the log says they must, by the tick of their entry."""
        rows = defaultdict(list)
        for row in np.flatnonzero((self.visits["left"] > self.visits["ready"]) | (self.visits["open"] > 0)).tolist():
            rows[int(self.visits["entered"][row])].append(row)
        return dict(rows)

    def note_when_ready(self, rerun: Rerun, rows: list[int]) -> None:
        """Take from the simulator when the trains of these visits, which have just begun, may leave."""
        self.visits["ready"][rows] = rerun.simulation.state.trains["ready"][self.visits["train"][rows]]

    def stays(self) -> Array:
        """Return the STAY rows that say who held which resource."""
        return self.visits

    def releases(self, stays: Array) -> Array:
        """Return the ticks for which the track of each of those stays remains taken after it."""
        return np.full(len(stays), self.rulebook.rules["headway"][0])

    def stopping_times(self) -> Array:
        """Return the ticks for which the train of each visit must brake, if it cannot go on as soon as it is ready."""
        return np.zeros(len(self.visits), np.int64)

    def resource_at(self, place: int) -> int:
        """Return the resource in which a train is said to stand, or NONE if it is outside the railway."""
        return next(iter(self.rulebook.reader.resources_of(place)), NONE)

    def queues(self) -> Iterable[Wait]:
        """Return the waits, in ticks, that are part of a stay."""
        return ()

    def waits(self, breakdowns: Breakdowns, deadlocks: Mapping[int, int], end: int) -> list[Wait]:
        """Return the waits in their order. All times here are those of a clock.

        `deadlocks` says from when trains could never move again. Their last wait lasts until `end`.
        """
        broken = {train: [self._in_ticks(*each) for each in own] for train, own in breakdowns.items()}
        stays = self.stays()
        has_begun = stays["entered"] <= self.last
        occupancy = Occupancy(self.rulebook.resources["tracks"], stays[has_begun], self.releases(stays)[has_begun])
        found = [*self.queues(), *self._breakdown_waits(broken)]
        for halt in self._halts():
            found += _with_expected_trains(self._divided(halt, occupancy, broken.get(halt.train, ())), occupancy)
        ends = {train: min(self.last, self._tick_at(since)) for train, since in deadlocks.items()}
        waits = [self._on_the_clock(wait, ends.get(wait.train, self.last)) for wait in found]
        waits = [wait for wait in waits if wait.length > 0]
        waits += [self._deadlock_wait(train, deadlocks, end) for train in deadlocks]
        return sorted(waits, key=lambda wait: wait.since)

    def _tick_at(self, time: float) -> int:
        return bisect_left(range(-NEVER, NEVER), time, key=self.rulebook.reader.clock_time) - NEVER

    def _in_ticks(self, since: int, until: int) -> tuple[int, int]:
        """Return the ticks at which a train that is broken down in this period cannot be in its next place."""
        first = self._tick_at(since) + self.rulebook.ticks_to_move
        return first, first + until - since

    def _on_the_clock(self, wait: Wait, end: int) -> Wait:
        """Cut a wait to the period and to the tick `end`, and give it its length and the times of a clock."""
        ticks = {"since": max(wait.since, self.first), "until": min(wait.until, end)}
        if wait.cause == BLOCKED:
            ticks |= {"left": min(wait.left, ticks["until"]), "freed": min(wait.freed, ticks["until"])}
        times: dict[str, Any] = {name: int(self.rulebook.reader.clock_time(tick)) for name, tick in ticks.items()}
        return wait._replace(length=ticks["until"] - ticks["since"], **times)

    def _visits_of(self, train: int) -> Array:
        first, end = np.searchsorted(self.visits["train"], [train, train + 1])
        return self.visits[first:end]

    def _due_to_enter(self, train: int) -> int:
        lead = self.rulebook.ticks_to_move
        return int(
            max(self.rulebook.services["start"][train], lead) + lead + self.simulation.state.trains["shift"][train]
        )

    def _halts(self) -> Iterator[_Halt]:
        """Yield the halts of all real trains within the period, on the railway and before it."""
        visits = self.visits
        has_arrived = self.simulation.state.trains["status"][visits["train"]] == ARRIVED
        is_real = self.rulebook.services["is_closure"][visits["train"]] == 0
        halted = is_real & (visits["left"] > visits["ready"]) & ~(has_arrived & (visits["open"] > 0))
        halted &= (visits["left"] > self.first) & (visits["ready"] < self.last)
        following = np.roll(visits, -1)
        goes_on = (following["train"] == visits["train"]) & (following["entered"] == visits["left"])
        stopping_times = self.stopping_times()
        for row in np.flatnonzero(halted).tolist():
            train, place, ready, left, still_there = visits[["train", "place", "ready", "left", "open"]][row].item()
            onward = [int(following["place"][row])] if goes_on[row] else []
            onward = self.simulation.places_ahead(train) if still_there else onward
            yield _Halt(train, place, ready, left, onward, int(stopping_times[row]))
        # Trains that never arrive have no one time at which they are due to enter.
        if self.rulebook.success == SOLVED:
            yield from self._halts_outside()

    def _halts_outside(self) -> Iterator[_Halt]:
        """Yield the halts of the trains that entered the railway later than they were due to, or never."""
        trains = self.simulation.state.trains
        for train in np.flatnonzero(self.rulebook.services["is_closure"] == 0).tolist():
            entries = self._visits_of(train)[["entered", "place"]][:1].tolist()
            if trains["status"][train] == NOT_STARTED:
                entries = [(self.simulation.now, int(trains["place"][train]))]
            for entered, place in entries:
                yield _Halt(train, NONE, self._due_to_enter(train), entered, [place])

    def _divided(self, halt: _Halt, occupancy: Occupancy, breakdowns: Sequence[tuple[int, int]]) -> list[Wait]:
        """Divide a halt by its causes, and leave out the breakdowns, which are waits of their own."""
        resources_of = self.rulebook.reader.resources_of
        held = () if halt.place == NONE else resources_of(halt.place)
        ways = [[resource for resource in resources_of(place) if resource not in held] for place in halt.onward]
        stands_in = NONE if halt.place == NONE else self.resource_at(halt.place)
        stands_at = halt.since + halt.stopping_time
        parts = list[Wait]()
        time = halt.since
        while time < halt.until:
            cause, change = self.causes.at(halt.train, time)
            obstacle = occupancy.next_obstacle(halt.train, ways, time)
            changes = halt.until, change, obstacle.since, obstacle.until, stands_at, *np.ravel(breakdowns).tolist()
            until = min(tick for tick in changes if tick > time)
            part = Wait(halt.train, stands_in, time, until, 0, cause)
            is_broken = any(since <= time < end for since, end in breakdowns)
            if obstacle.since <= time:
                part = Wait(*part[:5], BLOCKED, obstacle.holder, obstacle.resource, obstacle.left, obstacle.until)
            elif parts and time < stands_at:  # it is braking, because of what held it before
                part = parts[-1]._replace(since=time, until=until)
            if cause != NOT_WAITING and not is_broken:
                _append(parts, part)
            time = until
        return parts

    def _breakdown_waits(self, breakdowns: Breakdowns) -> Iterator[Wait]:
        """A breakdown is a wait from when the train is due to enter until it has arrived."""
        trains = self.simulation.state.trains
        for train, own in breakdowns.items():
            visits = self._visits_of(train)
            first = min([self._due_to_enter(train), *visits["entered"][:1].tolist()])
            last = int(trains["ready"][train]) if trains["status"][train] == ARRIVED else NEVER
            for since, until in own:
                row = int(visits["entered"].searchsorted(since, "right")) - 1
                stands_in = NONE if row < 0 else self.resource_at(int(visits["place"][row]))
                yield Wait(train, stands_in, max(since, first), min(until, last), 0, BROKEN)

    def _deadlock_wait(self, train: int, deadlocks: Mapping[int, int], end: int) -> Wait:
        obstacles = blockers(self.simulation, train)
        wanted, holder = min(obstacles, key=lambda each: each[1] not in deadlocks, default=(NONE, NONE))
        stands_in = self.resource_at(int(self.simulation.state.trains["place"][train]))
        since = deadlocks[train]
        return Wait(train, stands_in, since, max(since, end), max(0, end - since), DEADLOCKED, holder, wanted)


def _append(parts: list[Wait], part: Wait) -> None:
    """Add a part of a halt, or let the last one go on if it has the same cause."""
    if parts and parts[-1].until == part.since and parts[-1]._replace(since=part.since, until=part.until) == part:
        part = part._replace(since=parts.pop().since)
    parts.append(part)


def _with_expected_trains(parts: list[Wait], occupancy: Occupancy) -> list[Wait]:
    """While a train is held with its way free, name the one that then takes that way first, if any does."""
    named = []
    expected = NONE
    wanted = NONE
    for part in reversed(parts):
        if part.cause == BLOCKED:
            expected = occupancy.entrant(part.wanted, part.since)
            wanted = NONE if expected == NONE else part.wanted
        named.append(part if part.cause == BLOCKED else part._replace(other=expected, wanted=wanted))
    return named[::-1]
