"""A disturbed railway: what has happened so far, and what is wrong. Both become changes to the trains' itineraries."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from marl_rail.kinds.lines.slow_orders import SlowOrder, order_table, running_time
from marl_rail.railway.model import NONE, Leg, Railway, Train
from marl_rail.sim.forecast import may_leave

ALWAYS = 1 << 36  # ticks, before or after any event


class PastEvent(NamedTuple):
    """A train has entered its next leg, or has left its last."""

    time: int
    track: int  # counted from 0, or NONE if unknown
    row: int  # in the user's file


@dataclass(frozen=True)
class Past:
    """The past is what each train has done up to the present time."""

    source: str = ""  # where it was read from
    now: int | None = None  # everything up to and including this tick has happened
    events: Mapping[int, Sequence[PastEvent]] = field(default_factory=dict)  # by train, in order

    @property
    def soonest(self) -> int:
        """Return the first tick at which anything new can happen."""
        return -ALWAYS if self.now is None else self.now + 1


@dataclass(frozen=True)
class Disruption:
    """A disruption is one row of the user's table of what is wrong."""

    place: str = field(default="", compare=False, kw_only=True)  # its file and row


@dataclass(frozen=True)
class Late(Disruption):
    """A train starts late, or leaves a station late."""

    train: int
    leg: int  # which it leaves this much after its due time; NONE for its start
    minutes: int


@dataclass(frozen=True)
class Slow(Disruption):
    """A slow order holds for one train or for all, in one section or in all."""

    train: int  # or NONE for all
    section: int  # a resource, or NONE for all
    order: SlowOrder


@dataclass(frozen=True)
class Closure(Disruption):
    """Some tracks of a station or a section are closed for a period."""

    resource: int
    start: int
    end: int
    tracks: int = 1


class ClosedTrack(NamedTuple):
    """One single track is closed for a period."""

    resource: int
    start: int
    end: int
    soonest: int  # it cannot be taken before this


@dataclass(frozen=True)
class Situation:
    """A situation is a timetable with its past and its disruptions."""

    timetable: Railway
    past: Past = Past()
    disruptions: Sequence[Disruption] = ()

    @cached_property
    def closures(self) -> list[ClosedTrack]:
        """Return the periods for which single tracks are closed.

        The closures of a resource add up, until all its tracks are closed. The k-th track closes while k or more are.
        """
        changes: dict[int, Counter[int]] = defaultdict(Counter)
        for closure in self.disruptions:
            if isinstance(closure, Closure) and closure.end > self.past.soonest:
                changes[closure.resource].update({closure.start: closure.tracks, closure.end: -closure.tracks})
        found = []
        for resource, change_at in changes.items():
            wanted = 0
            starts = list[int]()
            opened = dict[int, int]()
            for time in sorted(change_at):
                wanted += change_at[time]
                starts += [time] * (min(wanted, self.timetable.layout.resources[resource].tracks) - len(starts))
                while len(starts) > wanted:
                    start = starts.pop()
                    track = len(starts)
                    found.append(
                        (start, track, ClosedTrack(resource, start, time, opened.get(track, self.past.soonest)))
                    )
                    opened[track] = time
        return [closed for *_, closed in sorted(found)]

    def railway(self, leads: Sequence[int]) -> Railway:
        """Return a railway with the trains as they now can run, and after them a standing train for each closed track.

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
        """Return the timetable's trains as they can run after the past and under all disruptions."""
        return [self.train(k, self.disruptions) for k in range(len(self.timetable.trains))]

    def train(self, number: int, disruptions: Sequence[Disruption]) -> Train:
        """Return one train as it can run after the past and under these disruptions."""
        delays = [late for late in disruptions if isinstance(late, Late) and late.train == number]
        orders = [slow for slow in disruptions if isinstance(slow, Slow) and slow.train in (NONE, number)]
        train = _delayed(self.timetable.trains[number], delays)
        if orders:
            legs = tuple(leg._replace(own=self._orders(leg, orders)) for leg in train.itinerary)
            train = replace(train, itinerary=legs)
        return self._fixed(number, train)

    def slows(self, slow: Slow, leg: Leg) -> bool:
        """Tell whether a slow order covers this leg. None covers a station."""
        resource = self.timetable.layout.places[leg.place].resource
        return slow.section in (NONE, resource) and not self.timetable.layout.resources[resource].is_station

    def _orders(self, leg: Leg, slow: Sequence[Slow]) -> tuple[SlowOrder, ...]:
        return tuple(sorted(disruption.order for disruption in slow if self.slows(disruption, leg)))

    def _fixed(self, number: int, train: Train) -> Train:
        """Return the train with past legs that last exactly as long as they did, even against a minimum."""
        soonest = self.past.soonest
        events = self.past.events.get(number, ())
        legs = list(train.itinerary)
        for index, leg in enumerate(legs):
            if index < len(events):
                leaving = (
                    events[index + 1].time
                    if index + 1 < len(events)
                    else max(soonest, ready_in(leg, events[index].time))
                )
                legs[index] = leg._replace(duration=0, earliest=leaving, track=events[index].track, own=())
            elif leg.own and all(order.start <= soonest and order.end == ALWAYS for order in leg.own):
                duration = running_time(order_table(leg.own), 0, max(0, soonest), leg.duration)
                legs[index] = leg._replace(duration=duration, own=())
        return replace(train, start=events[0].time if events else max(train.start, soonest), itinerary=tuple(legs))


def ready_in(leg: Leg, entered: int) -> int:
    """Return the tick from which a train may leave a leg that it entered at `entered`."""
    stay = running_time(order_table(leg.own), 0, entered, leg.duration) if leg.own else leg.duration
    return int(may_leave(entered, stay, entered if leg.earliest is None else leg.earliest))


def _delayed(train: Train, delays: Sequence[Late]) -> Train:
    legs = list(train.itinerary)
    start = train.start
    for delay in delays:
        if delay.leg == NONE:
            start = max(start, train.start + delay.minutes)
        leg = legs[max(0, delay.leg)]
        assert leg.due is not None
        late = leg.due + delay.minutes
        legs[max(0, delay.leg)] = leg._replace(earliest=late if leg.earliest is None else max(leg.earliest, late))
    return replace(train, start=start, itinerary=tuple(legs))
