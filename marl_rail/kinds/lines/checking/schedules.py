"""Check a schedule against the timetable rules of docs/railways/simulator.md."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from marl_rail.checking.verdict import BrokenRuleError, Verdict, demand
from marl_rail.errors import InputError
from marl_rail.kinds.lines.checking.schedule_files import ScheduleRow, Timetabled
from marl_rail.railway.model import Leg, Train


class Stay(NamedTuple):
    """A train holds one track of a station or a section from `entered` until `left`."""

    entered: int
    left: int
    row: int  # of the schedule
    train: Train
    leg: Leg
    track: int  # counted from 1


class Violation(NamedTuple):
    """A broken rule. Violations sort by their time."""

    tick: int
    row: int
    text: str


def check_schedule(timetabled: Timetabled, calls: Sequence[ScheduleRow], source: str) -> Verdict:
    """Return the schedule's delay, or raise BrokenRuleError for the violation that happens first."""
    journeys = [_stays(train, own, source) for train, own in _journeys(timetabled, calls, source)]
    stays = [stay for journey in journeys for stay in journey]
    violations = [
        *(violation for journey in journeys for violation in _early_start(timetabled, journey[0])),
        *(violation for stay in stays for violation in _violations_alone(timetabled, stay)),
        *_conflicts(timetabled, stays),
    ]
    if violations:
        first = min(violations)
        raise BrokenRuleError(f"{source}, row {first.row}: {first.text}")
    delays = [max(0, stay.left - stay.leg.due) / stay.train.priority for stay in stays if stay.leg.due is not None]
    delay = sum(delays) / len(delays)
    return Verdict(
        "delay", delay, f"delay {delay:.4f} minutes, over {len(delays):,} departures of {len(journeys):,} trains"
    )


def _journeys(
    timetabled: Timetabled, calls: Sequence[ScheduleRow], source: str
) -> Iterator[tuple[Train, list[ScheduleRow]]]:
    """Yield each train with its calls in running order. The schedule may list them in any order."""
    stations = {
        train.name: [timetabled.resource_at(leg.place).name for leg in train.itinerary[::2]]
        for train in timetabled.trains
    }
    planned = Counter((train, station) for train, names in stations.items() for station in names)
    given = defaultdict[tuple[str, str], list[ScheduleRow]](list)
    for call in calls:
        given[call.train, call.station].append(call)
        is_planned = len(given[call.train, call.station]) <= planned[call.train, call.station]
        cause = f"the timetable has no such call of train {call.train} at {call.station}"
        demand(is_planned, f"{source}, row {call.row}: {cause}")
    for train in timetabled.trains:
        journey = []
        for station in stations[train.name]:
            left = given[train.name, station]
            demand(left, f"{source}: train {train.name} lacks its call at {station}")
            journey.append(min(left, key=lambda call: (call.arrival, call.departure)))
            left.remove(journey[-1])
        yield train, journey


def _stays(train: Train, calls: Sequence[ScheduleRow], source: str) -> list[Stay]:
    """Return the train's stays in its stations, and in the sections between them."""
    stays = [
        Stay(call.arrival, call.departure, call.row, train, leg, call.station_track)
        for call, leg in zip(calls, train.itinerary[::2], strict=True)
    ]
    for (call, following), leg in zip(pairwise(calls), train.itinerary[1::2], strict=True):
        if call.section_track is None:
            raise InputError(f"{source}, row {call.row}: section_track is empty, though the train runs on")
        stays.append(Stay(call.departure, following.arrival, call.row, train, leg, call.section_track))
    return stays


def _early_start(timetabled: Timetabled, first: Stay) -> Iterator[Violation]:
    """Yield a violation if the train enters its first station before its time."""
    if first.entered < first.train.start:
        enters = f"enters {timetabled.resource_at(first.leg.place).name} at {timetabled.clock(first.entered)}"
        rule = f"before its timetabled arrival at {timetabled.clock(first.train.start)}"
        yield Violation(first.entered, first.row, f"train {first.train.name} {enters}, {rule}")


def _violations_alone(timetabled: Timetabled, stay: Stay) -> Iterator[Violation]:
    """Yield the violations of one stay for which no other train is needed."""
    leg = stay.leg
    resource = timetabled.resource_at(leg.place)
    train = f"train {stay.train.name}"
    if not 1 <= stay.track <= resource.tracks:
        text = f"{train} takes track {stay.track} of {resource.name}, whose tracks are 1 to {resource.tracks}"
        yield Violation(stay.entered, stay.row, text)
    minutes = stay.left - stay.entered
    if minutes < leg.duration:
        what = "halt" if resource.is_station else "running time"
        text = f"{train} spends {minutes} min in {resource.name}, and its minimum {what} is {leg.duration}"
        yield Violation(stay.left, stay.row, text)
    may_leave_early = timetabled.early_departures and not leg.duration
    if leg.earliest is not None and stay.left < leg.earliest and not may_leave_early:
        rule = f"before its timetabled departure at {timetabled.clock(leg.earliest)}"
        yield Violation(stay.left, stay.row, f"{train} leaves {resource.name} at {timetabled.clock(stay.left)}, {rule}")


def _conflicts(timetabled: Timetabled, stays: Sequence[Stay]) -> Iterator[Violation]:
    """Yield a violation for each train that enters a track before the headway behind the one ahead is over."""
    on_track = defaultdict[tuple[int, int], list[Stay]](list)
    for stay in sorted(stays, key=lambda stay: (stay.entered, stay.left)):
        on_track[timetabled.layout.places[stay.leg.place].resource, stay.track].append(stay)
    for users in on_track.values():
        for ahead, stay in pairwise(users):
            if stay.entered < ahead.left + timetabled.headway:
                track = f"track {stay.track} of {timetabled.resource_at(stay.leg.place).name}"
                enters = f"train {stay.train.name} enters {track} at {timetabled.clock(stay.entered)}"
                holds = f"train {ahead.train.name} (row {ahead.row}) holds it until {timetabled.clock(ahead.left)}"
                text = f"{enters}; {holds}, and the headway is {timetabled.headway} min"
                yield Violation(stay.entered, stay.row, text)
