"""A disturbed railway: what has happened so far, and what is wrong. Both become changes to the trains' itineraries."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from marl_rail.railway.leaving import may_leave
from marl_rail.railway.model import NONE, Leg, Railway, Train


class Event(NamedTuple):
    """A train has entered its next leg, or has left its last."""

    time: int
    track: int  # counted from 0, or NONE if unknown
    row: int  # in the user's file


@dataclass(frozen=True)
class Past:
    source: str = ""  # where it was read from
    now: int | None = None  # everything up to and including this tick has happened
    events: Mapping[int, Sequence[Event]] = field(default_factory=dict)  # by train, in order


class Late(NamedTuple):
    train: int
    leg: int  # which it leaves this much after its due time; NONE for its start
    minutes: int


class Slow(NamedTuple):
    train: int  # or NONE for all
    section: int  # a resource, or NONE for all
    minutes: int
    percent: int


class Closure(NamedTuple):
    """Of one track."""

    resource: int
    start: int
    end: int


Disruption = Late | Slow | Closure


@dataclass(frozen=True)
class Situation:
    timetable: Railway
    past: Past = Past()
    disruptions: Sequence[Disruption] = ()

    @property
    def closures(self) -> list[Closure]:
        now = -math.inf if self.past.now is None else self.past.now
        to_come = [each for each in self.disruptions if isinstance(each, Closure) and each.end > now + 1]
        return sorted(to_come, key=lambda closure: closure.start)

    def railway(self, leads: Sequence[int]) -> Railway:
        """The timetable's trains as they now can run, and after them a standing train for each closure.

        That train asks for its track `leads[k]` ticks early.
        """
        trains = [self._fixed(k, self._disrupted(k, train)) for k, train in enumerate(self.timetable.trains)]
        layout, soonest = self.timetable.layout, -math.inf if self.past.now is None else self.past.now + 1
        for closure, lead in zip(self.closures, leads, strict=True):
            place = next(k for k, place in enumerate(layout.places) if place.resource == closure.resource)
            start, closes = int(max(closure.start - lead, soonest)), int(max(closure.start, soonest))
            # The track opens at the closure's end, not a headway later.
            leg = Leg(place, 0, earliest=closure.end - self.timetable.rules.headway)
            name = f"closure of {layout.resources[closure.resource].name}"
            trains.append(Train(name, start=start, itinerary=(leg,), closes=closes))
        return replace(self.timetable, trains=tuple(trains))

    def _disrupted(self, number: int, train: Train) -> Train:
        layout, legs, start = self.timetable.layout, list(train.itinerary), train.start
        for each in self.disruptions:
            if isinstance(each, Late) and each.train == number:
                if each.leg == NONE:
                    start = max(start, train.start + each.minutes)
                leg = legs[max(0, each.leg)]
                assert leg.due is not None
                late = leg.due + each.minutes
                legs[max(0, each.leg)] = leg._replace(
                    earliest=late if leg.earliest is None else max(leg.earliest, late)
                )
            elif isinstance(each, Slow) and each.train in (NONE, number):
                for k, leg in enumerate(legs):
                    resource = layout.places[leg.place].resource
                    if each.section in (NONE, resource) and not layout.resources[resource].is_station:
                        slower = math.ceil(leg.duration * (100 + each.percent) / 100) + each.minutes
                        legs[k] = leg._replace(duration=slower)
        return replace(train, start=start, itinerary=tuple(legs))

    def _fixed(self, number: int, train: Train) -> Train:
        """Past legs take exactly the time that they took, even where that broke a minimum."""
        now, events, legs = self.past.now, self.past.events.get(number), list(train.itinerary)
        if now is None:
            return train
        if not events:
            return replace(train, start=max(train.start, now + 1))
        for k, (leg, entry) in enumerate(zip(legs, events, strict=False)):
            soonest = max(
                now + 1, int(may_leave(entry.time, leg.duration, now if leg.earliest is None else leg.earliest))
            )
            leaving = events[k + 1].time if k + 1 < len(events) else soonest
            legs[k] = leg._replace(duration=0, earliest=leaving, track=entry.track)
        return replace(train, start=events[0].time, itinerary=tuple(legs))
