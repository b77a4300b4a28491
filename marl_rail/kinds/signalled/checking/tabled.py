"""Confirm that each train's locks are those of a chain of routes from the table, which keeps its calls."""

import math
from collections.abc import Sequence

from marl_rail.checking.verdict import demand
from marl_rail.kinds.signalled.checking.files import PlannedCall, SignalledPlan
from marl_rail.kinds.signalled.model import RouteTable, Service, SignalledRailway, TabledRoute

MAX_ROUTES = 500  # of one train


class RouteCheck:
    """A depth-first search for such a chain."""

    def __init__(self, railway: SignalledRailway, plan: SignalledPlan) -> None:
        assert isinstance(railway.infrastructure, RouteTable)
        self.table = railway.infrastructure
        self.plan = plan
        self.periods = dict[int, list[list[int]]]()  # for which each section is locked for the present train

    def follow(self, diagram: Sequence[Service]) -> None:
        """Check a train and those that it forms, whose locks count as those of one."""
        locks = sorted(
            (lock.section, lock.locked, lock.released) for each in diagram for lock in self.plan.locks[each.name]
        )
        self.periods.clear()
        for section, locked, released in locks:
            periods = self.periods.setdefault(section, [])
            if periods and periods[-1][1] == locked:
                periods[-1][1] = released
            else:
                periods.append([locked, released])
        calls = [(each, call) for each in diagram for call in self.plan.calls[each.name]]
        first = calls[0][1]
        start = diagram[0].entry or ""
        fits = self._goes_on(calls[bool(start) :], start, {}, first.arrival, first.arrival, 0)
        demand(fits, f"{first.source}: the locks and the calls of train {diagram[0].name} fit no chain of its routes")

    def _is_locked(self, section: int, since: float, until: float) -> bool:
        return any(locked <= since and until <= released for locked, released in self.periods.get(section, ()))

    def _goes_on(
        self,
        calls: list[tuple[Service, PlannedCall]],
        node: str,
        held: dict[int, int],
        earliest: int,
        latest: float,
        depth: int,
    ) -> bool:
        """Tell whether some route from the node can be set between these times, and the rest follows.

        `held` has the sections on which the train stands, each with the time from which it has.
        """
        service, _ = calls[0]
        for route in self.table.routes if depth < MAX_ROUTES else ():
            if route.start == node and route.stock in ("", service.stock.name):
                new = [section for section, _ in route.releases if section not in held]
                starts = {max(earliest, locked) for section in new[:1] for locked, _ in self.periods.get(section, ())}
                for time in sorted(starts) if new else [earliest]:
                    if time <= latest and self._can_take(calls, route, held, time, depth):
                        return True
        return False

    def _can_take(
        self, calls: list[tuple[Service, PlannedCall]], route: TabledRoute, held: dict[int, int], time: int, depth: int
    ) -> bool:
        service, call = calls[0]
        arrival = time + route.seconds
        releases = dict.fromkeys(held, 0) | dict(route.releases)
        for section, seconds in releases.items():
            if not self._is_locked(section, held.get(section, time), arrival if seconds is None else time + seconds):
                return False
        if route.end in self.table.ends:
            return len(calls) == 1 and route.end == call.place and arrival <= call.arrival
        kept = {section: held.get(section, time) for section, seconds in releases.items() if seconds is None}
        if route.end != call.platform:
            return self._goes_on(calls, route.end, kept, arrival, math.inf, depth + 1)
        if arrival > call.arrival:
            return False
        if len(calls) == 1:
            return all(self._is_locked(section, since, call.departure) for section, since in kept.items())
        made = 1 if calls[1][0] is service else 2
        departure = calls[made - 1][1].departure
        return self._goes_on(calls[made:], route.end, kept, departure, departure, depth + 1)
