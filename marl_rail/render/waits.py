"""Where each train of an episode waited, for how long, and which train held it up.

A train waits from when it may leave a place until it does. It is held up by the train that fills the nearest resource
on its way ahead during that time. All of that is read from the episode's stays, so it holds on every kind of railway.
"""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from marl_rail.railway.model import NONE
from marl_rail.sim.reader import stays_from_log
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED, NOT_STARTED, SOLVED
from marl_rail.sim.tables import NEVER, Array

PLACES_AHEAD = 6  # a train further away than this is not blamed
BREAKDOWN = -2  # stands for the holder while the waiting train itself is broken down

Breakdowns = Mapping[int, Sequence[tuple[int, int]]]  # for each train, from when until when


class Wait(NamedTuple):
    """A wait has one cause. A train that lets several others pass has a wait for each."""

    train: int
    stands_in: int  # a resource, or NONE outside the railway
    since: int
    until: int
    length: int  # in ticks, without the times at which all work rests
    holder: int  # the train that held it up, or BREAKDOWN, or NONE if its way was free
    wanted: int  # the resource that the holder filled, or NONE


class _Halt(NamedTuple):
    """A halt is all the time for which a train stood in one place although it was ready."""

    train: int
    stands_in: int
    since: int
    until: int
    ahead: list[int]  # places


class _FullPeriod(NamedTuple):
    """A period in which a resource has no free track, until `holder` gives one back."""

    until: int
    since: int
    holder: int


def waits_of(
    simulation: Simulation, period: tuple[float, float], breakdowns: Breakdowns, releases: Array | None = None
) -> list[Wait]:
    """Return the waits that overlap the period, in the order of time.

    `releases` says for how long each resource stays taken after a train has left it. By default that is the headway.
    """
    rulebook = simulation.rulebook
    if releases is None:
        releases = np.full(len(rulebook.resources), rulebook.rules[0]["headway"])
    occupancy = _Occupancy(simulation, releases)
    waits = []
    for halt in _halts(simulation, period):
        for part, broken in _split_at_breakdowns(halt, breakdowns.get(halt.train, ())):
            causes = [(part.since, part.until, BREAKDOWN, NONE)] if broken else occupancy.causes(part)
            for since, until, holder, wanted in causes:
                times = int(rulebook.reader.clock_time(since)), int(rulebook.reader.clock_time(until))
                waits.append(Wait(halt.train, halt.stands_in, *times, until - since, holder, wanted))
    return sorted(waits, key=lambda wait: wait.since)


def waiting_caused(waits: Sequence[Wait], resources: int) -> Array:
    """Return the ticks for which trains have waited because each resource was full."""
    ticks = np.zeros(resources, np.int64)
    for wait in waits:
        if wait.wanted != NONE:
            ticks[wait.wanted] += wait.length
    return ticks


def lateness_alone(simulation: Simulation) -> dict[int, int]:
    """Return the ticks by which trains would end late with no wait at all, since their timetable is too tight."""
    legs = simulation.rulebook.legs
    late = {}
    for train, service in enumerate(simulation.rulebook.services):
        own = legs[service["first_leg"] : service["last_leg"] + 1]
        if len(own) and own["due"][-1] < NEVER:
            time = service["start"]
            for duration, earliest in own[["duration", "earliest"]].tolist():
                time = max(time + duration, earliest)
            late[train] = int(time - own["due"][-1])
    return {train: ticks for train, ticks in late.items() if ticks > 0}


def _halts(simulation: Simulation, period: tuple[float, float]) -> Iterator[_Halt]:
    """Yield the halts of all real trains within the period, before they enter the railway and on it."""
    rulebook = simulation.rulebook
    # The log has one row for each place, even if a train holds several resources there, or none.
    has_log = len(simulation.passages())
    visits = stays_from_log(rulebook, simulation.state) if has_log else rulebook.reader.stays(simulation.state)
    ends = np.searchsorted(visits["train"], visits["train"], "right")
    has_arrived = simulation.state.trains["status"][visits["train"]] == ARRIVED
    is_real = rulebook.services["is_closure"][visits["train"]] == 0
    halted = is_real & (visits["left"] > visits["ready"]) & ~(has_arrived & (visits["open"] > 0))
    halted &= (rulebook.reader.clock_time(visits["left"]) > period[0]) & (
        rulebook.reader.clock_time(visits["ready"]) <= period[1]
    )
    for row in np.flatnonzero(halted).tolist():
        train, place, ready, left, still_there = visits[["train", "place", "ready", "left", "open"]][row].item()
        next_places = visits["place"][row + 1 : ends[row]][:PLACES_AHEAD].tolist()
        held = rulebook.reader.resources_of(place)
        ahead = simulation.places_ahead(train) if still_there else next_places
        yield _Halt(train, held[0] if held else NONE, ready, left, ahead)
    # Trains that never arrive have no one time at which they are due to enter.
    if rulebook.success == SOLVED:
        yield from _halts_outside(simulation, visits)


def _halts_outside(simulation: Simulation, visits: Array) -> Iterator[_Halt]:
    """Yield the halts of the trains that entered the railway later than they were due to, or never."""
    rulebook = simulation.rulebook
    trains = simulation.state.trains
    earliest_entries = np.maximum(rulebook.services["start"], rulebook.ticks_to_move) + rulebook.ticks_to_move
    for train in np.flatnonzero(rulebook.services["is_closure"] == 0).tolist():
        due = int(earliest_entries[train] + trains["shift"][train])
        if trains["status"][train] == NOT_STARTED:
            entered = simulation.now
            ahead = [int(trains["place"][train])]
        else:
            first, end = np.searchsorted(visits["train"], [train, train + 1])
            entered = int(visits["entered"][first]) if first < end else due
            ahead = visits["place"][first:end][:PLACES_AHEAD].tolist()
        if entered > due:
            yield _Halt(train, NONE, due, entered, ahead)


def _split_at_breakdowns(halt: _Halt, breakdowns: Sequence[tuple[int, int]]) -> Iterator[tuple[_Halt, bool]]:
    """Yield the parts of a halt, and with each whether the train was broken down."""
    time = halt.since
    for since, until in breakdowns:
        if until > time and since < halt.until:
            if since > time:
                yield halt._replace(since=time, until=since), False
            end = min(until, halt.until)
            yield halt._replace(since=max(time, since), until=end), True
            time = end
    if time < halt.until:
        yield halt._replace(since=time), False


class _Occupancy:
    """The periods in which each resource was full, from which the causes of a halt follow."""

    def __init__(self, simulation: Simulation, releases: Array) -> None:
        self._rulebook = simulation.rulebook
        stays = self._rulebook.reader.stays(simulation.state)
        self._stays = stays[np.argsort(stays["resource"], kind="stable")]
        self._firsts = np.searchsorted(self._stays["resource"], np.arange(len(releases) + 1))
        self._releases = releases
        self._full_periods = cache(self._find_full_periods)
        # A train that has chosen to wait is asked again only after this time.
        self._slack = int(self._rulebook.rules[0]["wait"]) + self._rulebook.ticks_to_move

    def causes(self, halt: _Halt) -> list[tuple[int, int, int, int]]:
        """Divide a halt among those who held the train up. A part is a start, an end, a holder and a resource."""
        resources = [resource for place in halt.ahead for resource in self._rulebook.reader.resources_of(place)]
        parts = list[tuple[int, int, int, int]]()
        time = halt.since
        while time < halt.until:
            until, holder, wanted = self._nearest_obstacle(halt, time, resources)
            goes_on = parts and (holder == parts[-1][2] or (holder == NONE and until - time <= self._slack))
            if goes_on:
                time, _, holder, wanted = parts.pop()
            parts.append((time, until, holder, wanted))
            time = until
        return parts

    def _nearest_obstacle(self, halt: _Halt, time: int, resources: Sequence[int]) -> tuple[int, int, int]:
        """Find the nearest resource that is full in the rest of the halt. Return until when, its holder and itself."""
        for resource in resources:
            periods = self._full_periods(resource)
            for number in range(bisect_right(periods, (time, NEVER)), len(periods)):
                until, since, holder = periods[number]
                if since >= halt.until:
                    break
                if holder != halt.train:
                    return min(until, halt.until), holder, resource
        return halt.until, NONE, NONE

    def _find_full_periods(self, resource: int) -> list[_FullPeriod]:
        stays = self._stays[self._firsts[resource] : self._firsts[resource + 1]]
        freed = np.where(stays["open"], NEVER, stays["left"] + self._releases[resource])
        lasting = freed > stays["entered"]
        trains = stays["train"][lasting].tolist()
        entries = [(time, 1, train) for time, train in zip(stays["entered"][lasting].tolist(), trains, strict=True)]
        exits = [(time, -1, train) for time, train in zip(freed[lasting].tolist(), trains, strict=True)]
        tracks = self._rulebook.resources["tracks"][resource]
        periods = []
        held = 0
        last_change = 0
        for time, change, train in sorted(entries + exits):
            if change < 0 and held >= tracks:
                periods.append(_FullPeriod(time, last_change, train))
            if change < 0 or held < tracks:
                last_change = time
            held += change
        return periods
