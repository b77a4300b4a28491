"""The rules of the timetable, and that no section is locked for two trains at once."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

from marl_rail.checking.verdict import Verdict, demand
from marl_rail.kinds.signalled.checking.driving import TrackCheck
from marl_rail.kinds.signalled.checking.files import PlannedCall, PlannedLock, SignalledPlan
from marl_rail.kinds.signalled.checking.tabled import RouteCheck
from marl_rail.kinds.signalled.model import Service, SignalledRailway, TrackLayout


def check_signalled(railway: SignalledRailway, plan: SignalledPlan, setup: int, release: int) -> Verdict:
    """Return the delay of a valid plan, or raise BrokenRuleError."""
    _check_exclusion(railway, plan)
    for service in railway.services:
        _check_calls(railway, service, plan.calls[service.name])
    _check_waiting_for_others(railway, plan)
    is_track = isinstance(railway.infrastructure, TrackLayout)
    check = TrackCheck(railway, plan, setup, release) if is_track else RouteCheck(railway, plan)
    for diagram in railway.diagrams:
        check.follow(diagram)
    return _verdict(railway, plan)


def _check_exclusion(railway: SignalledRailway, plan: SignalledPlan) -> None:
    by_section = defaultdict[int, list[PlannedLock]](list)
    for lock in (lock for locks in plan.locks.values() for lock in locks):
        demand(lock.locked <= lock.released, f"{lock.source}: the section is released before it is locked")
        by_section[lock.section].append(lock)
    for section, locks in by_section.items():
        name = railway.infrastructure.sections[section]
        for one, other in pairwise(sorted(locks, key=lambda lock: (lock.locked, lock.released))):
            early = f"{one.released - other.locked} s before train {one.train} releases it"
            demand(one.released <= other.locked, f"{other.source}: {name} is locked for train {other.train} {early}")


def _stop_calls(service: Service, plan: SignalledPlan) -> list[PlannedCall]:
    return plan.calls[service.name][bool(service.entry) :][: len(service.stops)]


def _check_calls(railway: SignalledRailway, service: Service, calls: Sequence[PlannedCall]) -> None:
    wanted = [place for place in (service.entry, *(stop.station for stop in service.stops), service.exit) if place]
    found = ", ".join(call.place for call in calls) or "none"
    demand(
        [call.place for call in calls] == wanted,
        f"train {service.name} needs rows for {', '.join(wanted)}, not {found}",
    )
    begins = calls[0].arrival if service.entry else calls[0].departure
    demand(
        begins >= service.enters, f"{calls[0].source}: train {service.name} sets off {service.enters - begins} s early"
    )
    for stop, call in zip(service.stops, calls[bool(service.entry) :], strict=False):
        who = f"{call.source}: train {service.name}"
        allowed = [railway.infrastructure.platforms[number].name for number in sorted(stop.platforms)]
        demand(
            call.platform in allowed, f"{who} must use platform {' or '.join(allowed)}, not {call.platform or 'none'}"
        )
        if not (service.forms and stop is service.stops[-1]):
            demand(call.departure - call.arrival >= stop.min_halt, f"{who} must stand for {stop.min_halt} s")
            demand(call.departure >= stop.earliest, f"{who} leaves {stop.earliest - call.departure} s early")


def _check_waiting_for_others(railway: SignalledRailway, plan: SignalledPlan) -> None:
    """Check connections, turnarounds, and the trains that must enter after others."""
    services = {service.name: service for service in railway.services}
    for feeder, feeder_stop, train, stop, seconds in railway.connections:
        call = _stop_calls(services[train], plan)[stop]
        missing = _stop_calls(services[feeder], plan)[feeder_stop].arrival + seconds - call.departure
        demand(
            missing <= 0, f"{call.source}: train {train} leaves {missing} s too soon for its connection from {feeder}"
        )
    for service in railway.services:
        if service.forms:
            last = plan.calls[service.name][-1]
            first = plan.calls[service.forms][0]
            who = f"{first.source}: train {service.forms}"
            demand(
                first.platform == last.platform,
                f"{who} must leave from platform {last.platform}, where {service.name} ends",
            )
            ready = max(last.arrival + max(service.turnaround, service.stops[-1].min_halt), service.stops[-1].earliest)
            demand(first.departure >= ready, f"{who} leaves {ready - first.departure} s too soon after {service.name}")
        if service.follows:
            own, leader = (
                min((lock.locked for lock in plan.locks[name]), default=0) for name in (service.name, service.follows)
            )
            demand(
                own >= leader or service.is_in_place, f"train {service.name} must not enter before {service.follows}"
            )


def _verdict(railway: SignalledRailway, plan: SignalledPlan) -> Verdict:
    """A train without a due time is due when the simulator's would be there alone, which this check cannot know."""
    delays = []
    for service in railway.services:
        halts = zip(service.stops, _stop_calls(service, plan), strict=True)
        times = [(call.departure, stop.due) for stop, call in halts] + [
            (plan.calls[service.name][-1].arrival, service.due)
        ]
        delays += [max(0, time - due) / service.priority for time, due in times if due is not None]
    undated = sum(service.due is None for service in railway.services)
    delay = sum(delays) / (len(delays) + undated)
    note = f", if the {undated} trains without a due time count as punctual at their ends" if undated else ""
    return Verdict("delay", delay, f"delay {delay:.4f} seconds{note}")
