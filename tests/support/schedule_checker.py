"""Checks a schedule against the manual's rules, minute by minute. It shares no code with the simulator."""

from fractions import Fraction
from itertools import pairwise


def stays(calls):
    """`calls` has (station, arrival, departure). A stay is (place, entered, left), and a section a pair of stations."""
    found = [calls[0]]
    for before, call in pairwise(calls):
        found += [(frozenset((before[0], call[0])), before[2], call[1]), call]
    return found


def min_run(usual, entered, orders):
    """`orders` has (start, end, percent, minutes)."""
    done, time = Fraction(0), entered
    while done < usual:
        speed = Fraction(1)
        for start, end, percent, _ in orders:
            speed /= 1 + Fraction(percent, 100) * (start <= time < end)
        done, time = done + speed, time + 1
    return (
        time - entered + sum(more for start, end, _, more in orders if start < max(time, entered + 1) and entered < end)
    )


def check(tracks, timetable, schedule, now, past, late, slow, closed, headway):
    """`past` has the times at which each train entered or left a station. A `None` in `slow` stands for all."""
    assert schedule.keys() == timetable.keys()
    for train, calls in schedule.items():
        planned = timetable[train]
        assert [call[0] for call in calls] == [call[0] for call in planned]
        events, known = [time for call in calls for time in call[1:]], past.get(train, [])
        assert events[: len(known)] == known, f"the past of {train} has changed"
        assert all(time > now for time in events[len(known) :]), f"{train} moves in the past"
        assert known or events[0] >= planned[0][1]
        for k, ((place, entered, left), (_, begins, ends)) in enumerate(zip(stays(calls), stays(planned), strict=True)):
            if k + 1 < len(known):
                continue
            if k % 2:
                orders = [order for who, where, *order in slow if who in (None, train) and where in (None, place)]
                assert left - entered >= min_run(ends - begins, entered, orders), f"{train} is too fast in {place}"
            else:
                delay = max((minutes for who, where, minutes in late if (who, where) == (train, place)), default=0)
                assert left >= max(entered + ends - begins, ends + delay), f"{train} leaves {place} too soon"
    everything = [stay for calls in schedule.values() for stay in stays(calls)]
    for place, count in tracks.items():
        here = [(entered, left) for where, entered, left in everything if where == place]
        for time in range(
            min((entered for entered, _ in here), default=0), max((left for _, left in here), default=0) + 1
        ):
            assert sum(entered <= time < left + headway for entered, left in here) <= count, f"{place} is overfull"
            shut = sum(number for where, start, end, number in closed if where == place and start <= time < end)
            present = [entered for entered, left in here if entered <= time < max(left, entered + 1)]
            # Only trains that were there before the present may be on a closed track.
            assert len(present) <= max(0, count - shut) or max(present) <= now, f"{place} is closed at {time}"
