"""Find the disruptions that made no difference: most often a wrong day, station or train."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from marl_rail.kinds.lines.scheduling.situation import ALWAYS, Closure, Disruption, Late, Situation, Slow, ready_in
from marl_rail.railway.model import NONE, Train


def idle_disruptions(situation: Situation, journal: Any) -> Iterator[str]:
    """`journal` is that of the schedule."""
    trains = situation.timetable.trains
    layout = situation.timetable.layout
    ends = list(accumulate(len(train.itinerary) for train in trains))
    # A train wants a leg from when it could be there, were nothing disturbed, until it really leaves it.
    wants = [
        (number, leg, entered, int(left))
        for number, (train, end) in enumerate(zip(trains, ends, strict=True))
        for leg, entered, left in zip(
            train.itinerary,
            _alone(situation.train(number, ())),
            journal["left"][end - len(train.itinerary) : end],
            strict=False,
        )
        if left >= situation.past.soonest
    ]

    def cause(each: Disruption) -> str | None:
        if isinstance(each, Late):
            others = [other for other in situation.disruptions if other is not each and not _repeats(other, each)]
            same = _alone(situation.train(each.train, others)) == _alone(situation.trains[each.train])
            return f"train {trains[each.train].name} could be no earlier anyway" if same else None
        if isinstance(each, Slow):
            start, end = each.order[:2]
            if each.order.factor == 1 and not each.order.extra:
                return "it adds no time"
            spans = [own[2:] for own in wants if each.train in (NONE, own[0]) and situation.slows(each, own[1])]
        else:
            assert isinstance(each, Closure)
            start = each.start
            end = each.end
            spans = [own[2:] for own in wants if layout.places[own[1].place].resource == each.resource]
        if end <= situation.past.soonest:
            return f"it ended at {situation.timetable.timestamp(end)}, before the present"
        if any(entered < end and left + isinstance(each, Closure) > start for entered, left in spans):
            return None
        since = f" from {situation.timetable.timestamp(start)}" if start > -ALWAYS else ""
        return f"no train runs there{since}" + (f" until {situation.timetable.timestamp(end)}" if end < ALWAYS else "")

    for each in situation.disruptions:
        if why := cause(each):
            yield f"{each.place}: this has no effect, since {why}."


def _repeats(other: Disruption, late: Late) -> bool:
    """Of two rows that say the same, only the second is idle."""
    return other == late and (len(other.place), other.place) > (len(late.place), late.place)


def _alone(train: Train) -> list[int]:
    """Return when a train that ran alone would enter each leg, and leave the last."""
    times = [train.start]
    for leg in train.itinerary:
        times.append(ready_in(leg, times[-1]))
    return times
