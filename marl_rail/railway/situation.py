"""A disturbed railway: what has happened so far, and what is wrong. Both become changes to the trains' itineraries."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from marl_rail.railway.leaving import may_leave, order_table, running_time
from marl_rail.railway.model import NONE, Leg, Railway, SlowOrder, Train

ALWAYS = 1 << 36  # ticks, before or after any event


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

    @property
    def soonest(self) -> int:
        """The first tick at which anything new can happen."""
        return -ALWAYS if self.now is None else self.now + 1


@dataclass(frozen=True)
class Disruption:
    place: str = field(default="", compare=False, kw_only=True)  # its file and row


@dataclass(frozen=True)
class Late(Disruption):
    train: int
    leg: int  # which it leaves this much after its due time; NONE for its start
    minutes: int


@dataclass(frozen=True)
class Slow(Disruption):
    train: int  # or NONE for all
    section: int  # a resource, or NONE for all
    order: SlowOrder


@dataclass(frozen=True)
class Closure(Disruption):
    resource: int
    start: int
    end: int
    tracks: int = 1


class ClosedTrack(NamedTuple):
    resource: int
    start: int
    end: int
    soonest: int  # it cannot be taken before this


@dataclass(frozen=True)
class Situation:
    timetable: Railway
    past: Past = Past()
    disruptions: Sequence[Disruption] = ()

    @cached_property
    def closures(self) -> list[ClosedTrack]:
        """Those of a resource add up, until all its tracks are closed. The k-th track closes while k or more are."""
        changes: dict[int, Counter[int]] = defaultdict(Counter)
        for each in self.disruptions:
            if isinstance(each, Closure) and each.end > self.past.soonest:
                changes[each.resource].update({each.start: each.tracks, each.end: -each.tracks})
        found = []
        for resource, own in changes.items():
            wanted = 0
            starts = list[int]()
            opened = dict[int, int]()
            for time in sorted(own):
                wanted += own[time]
                starts += [time] * (min(wanted, self.timetable.layout.resources[resource].tracks) - len(starts))
                while len(starts) > wanted:
                    start = starts.pop()
                    k = len(starts)
                    found.append((start, k, ClosedTrack(resource, start, time, opened.get(k, self.past.soonest))))
                    opened[k] = time
        return [closed for *_, closed in sorted(found)]

    def railway(self, leads: Sequence[int]) -> Railway:
        """The timetable's trains as they now can run, and after them a standing train for each closed track.

        That train asks for its track `leads[k]` ticks early.
        """
        trains = list(self.trains)
        layout = self.timetable.layout
        places = {place.resource: k for k, place in reversed(list(enumerate(layout.places)))}
        for closure, lead in zip(self.closures, leads, strict=True):
            start = max(closure.start - lead, closure.soonest)
            closes = max(closure.start, closure.soonest)
            # The track opens at the closure's end, not a headway later.
            leg = Leg(places[closure.resource], 0, earliest=closure.end - self.timetable.rules.headway)
            name = f"closure of {layout.resources[closure.resource].name}"
            trains.append(Train(name, start=start, itinerary=(leg,), closes=closes))
        return replace(self.timetable, trains=tuple(trains))

    @cached_property
    def trains(self) -> list[Train]:
        return [self.train(k, self.disruptions) for k in range(len(self.timetable.trains))]

    def train(self, number: int, disruptions: Sequence[Disruption]) -> Train:
        late = [each for each in disruptions if isinstance(each, Late) and each.train == number]
        slow = [each for each in disruptions if isinstance(each, Slow) and each.train in (NONE, number)]
        train = _delayed(self.timetable.trains[number], late)
        legs = (
            [leg._replace(slow_orders=self._orders(leg, slow)) for leg in train.itinerary] if slow else train.itinerary
        )
        return self._fixed(number, replace(train, itinerary=tuple(legs)))

    def slows(self, slow: Slow, leg: Leg) -> bool:
        resource = self.timetable.layout.places[leg.place].resource
        return slow.section in (NONE, resource) and not self.timetable.layout.resources[resource].is_station

    def _orders(self, leg: Leg, slow: Sequence[Slow]) -> tuple[SlowOrder, ...]:
        return tuple(sorted(each.order for each in slow if self.slows(each, leg)))

    def _fixed(self, number: int, train: Train) -> Train:
        """Past legs take exactly the time that they took, even where that broke a minimum."""
        soonest = self.past.soonest
        events = self.past.events.get(number, ())
        legs = list(train.itinerary)
        for k, leg in enumerate(legs):
            if k < len(events):
                leaving = events[k + 1].time if k + 1 < len(events) else max(soonest, ready_in(leg, events[k].time))
                legs[k] = leg._replace(duration=0, earliest=leaving, track=events[k].track, slow_orders=())
            elif leg.slow_orders and all(order.start <= soonest and order.end == ALWAYS for order in leg.slow_orders):
                duration = running_time(order_table(leg.slow_orders), 0, max(0, soonest), leg.duration)
                legs[k] = leg._replace(duration=duration, slow_orders=())
        return replace(train, start=events[0].time if events else max(train.start, soonest), itinerary=tuple(legs))


def ready_in(leg: Leg, entered: int) -> int:
    stay = running_time(order_table(leg.slow_orders), 0, entered, leg.duration) if leg.slow_orders else leg.duration
    return int(may_leave(entered, stay, entered if leg.earliest is None else leg.earliest))


def _delayed(train: Train, orders: Sequence[Late]) -> Train:
    legs = list(train.itinerary)
    start = train.start
    for each in orders:
        if each.leg == NONE:
            start = max(start, train.start + each.minutes)
        leg = legs[max(0, each.leg)]
        assert leg.due is not None
        late = leg.due + each.minutes
        legs[max(0, each.leg)] = leg._replace(earliest=late if leg.earliest is None else max(leg.earliest, late))
    return replace(train, start=start, itinerary=tuple(legs))
