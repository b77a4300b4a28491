"""Trains that a timetable lists apart, but that run as one for part of their way."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby, pairwise
from typing import NamedTuple

from marl_rail.kinds.lines.inference.positions import Way

Track = tuple[str, str, str]  # a mode of transport, an operator, and a platform or ""
Call = tuple[str, Track, int]  # with its station and its time
Hop = tuple[Call, Call]


class Coupling(NamedTuple):
    """A train runs as part of its leader from one station to another."""

    train: str
    leader: str  # which stands for both
    first: str
    last: str  # stations


def uncoupled(
    ways: Mapping[str, Way], tracks: Mapping[str, Mapping[str, Track]]
) -> tuple[dict[str, list[Way]], list[Coupling]]:
    """Return the stretches that each train runs by itself or in the lead, and the couplings.

    `tracks` says where each train stands in each station. The train with most calls leads.
    """
    leaders: dict[Hop, list[str]] = defaultdict(list)
    stretches = {}
    couplings = []
    for train in sorted(ways, key=lambda train: -len(ways[train])):
        way = ways[train]
        hops = _hops(way, tracks[train])
        led: list[str | None] = [None] * len(hops)
        for leader in dict.fromkeys(leader for hop in hops for leader in leaders[hop]):
            shared = [leader in leaders[hop] and not led[k] for k, hop in enumerate(hops)]
            for first, last in _spans(shared):
                # Two trains may well have the same times from one stop to the next, on tracks of their own.
                start_together = first == 0 and ways[leader][0][0] == way[0][0]
                end_together = last == len(hops) and ways[leader][-1][0] == way[-1][0]
                if last - first > 1 or start_together or end_together or any(led):
                    led[first:last] = [leader] * (last - first)
                    couplings.append(Coupling(train, leader, way[first][0], way[last][0]))
        stretches[train] = [way[first : last + 1] for first, last in _spans([not leader for leader in led])]
        for hop, leader_of_hop in zip(hops, led, strict=True):
            if not leader_of_hop:
                leaders[hop].append(train)
    return stretches, couplings


def _hops(way: Way, tracks: Mapping[str, Track]) -> list[Hop]:
    return [
        ((one, tracks[one], departure), (other, tracks[other], arrival))
        for (one, _, departure), (other, arrival, _) in pairwise(way)
    ]


def _spans(chosen: list[bool]) -> Iterator[tuple[int, int]]:
    """Yield the first and the last call of each unbroken run of chosen hops."""
    for is_chosen, group in groupby(range(len(chosen)), key=chosen.__getitem__):
        if is_chosen:
            hops = list(group)
            yield hops[0], hops[-1] + 1
