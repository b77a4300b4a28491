"""What the trains of an episode did, in railway terms: their calls, their locks, and their speed along the way."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from marl_rail.formats.tables.csv_files import write_rows
from marl_rail.kinds.signalled.compiling.journeys import START, Timing
from marl_rail.kinds.signalled.compiling.movements import Movement
from marl_rail.kinds.signalled.compiling.problem import SignalledProblem
from marl_rail.kinds.signalled.model import Service
from marl_rail.kinds.signalled.sim.reader import SignalReader
from marl_rail.kinds.signalled.sim.records import OUTSIDE, SET_ROUTE
from marl_rail.kinds.signalled.sim.tables import margins
from marl_rail.railway.model import NONE
from marl_rail.sim.simulation import Simulation

SCHEDULE_HEADER = "train", "station", "arrival", "departure", "station_track", "section_track"
BLOCKING_HEADER = "train", "section", "locked", "released"


class DrivenMovement(NamedTuple):
    """A movement whose route was set at the second `start`."""

    start: int
    movement: Movement
    timing: Timing
    stands: int  # planned stands before it


class SectionLock(NamedTuple):
    section: int
    locked: int
    released: int


@dataclass
class ServiceRun:
    """One train of the timetable in an episode."""

    service: Service
    agent: int
    movements: list[DrivenMovement] = field(default_factory=list)
    locks: list[SectionLock] = field(default_factory=list)
    formed_by: "ServiceRun | None" = None
    ends_at: int | None = None  # when it left the railway or formed the next train, if it got so far

    @property
    def arrives(self) -> int:
        """Return when its last movement ends."""
        return self.movements[-1].start + self.movements[-1].timing.drive.seconds


def train_runs(simulation: Simulation) -> list[ServiceRun]:
    """Return the run of each train that has set a route. The episode must have kept its log."""
    problem: SignalledProblem = simulation.railway.problem
    reader = simulation.rulebook.reader
    assert isinstance(reader, SignalReader)
    setup, _ = margins(simulation.railway)
    services = simulation.rulebook.services
    visits, timings, _ = reader.visits(simulation.state)
    runs = dict[int, list[ServiceRun]]()
    for (agent, operation, time), timing in zip(
        visits[["train", "place", "entered"]].tolist(), timings.tolist(), strict=True
    ):
        working = problem.workings[agent]
        stage = working.journey.stages[operation - services["origin"][agent]]
        own = runs.setdefault(agent, [])
        if stage.role == OUTSIDE and own:
            own[-1].ends_at = time + setup
        elif stage.role == SET_ROUTE:
            stands = 0 if stage.origin == START else stage.origin.stands
            service = working.service_after(stands)
            if not own or own[-1].service is not service:
                own.append(ServiceRun(service, agent, formed_by=own[-1] if own else None))
            driven = working.journey.timings[timing - services["timing"][agent]]
            own[-1].movements.append(DrivenMovement(time + setup, stage.movement, driven, stands))
    locks = simulation.stays()[["train", "resource", "entered", "left"]].tolist()
    for agent, rows in groupby(locks, key=lambda row: row[0]):
        of_sections = [SectionLock(*row[1:]) for row in rows if row[1] < len(problem.railway.infrastructure.sections)]
        _share_out(runs[agent], of_sections)
    return [run for own in runs.values() for run in own]


def _share_out(runs: list[ServiceRun], locks: list[SectionLock]) -> None:
    """Give each train of a working its locks. One that is formed takes over those of its platform on arrival."""
    for run, formed in zip(runs, [*runs[1:], None], strict=False):
        if formed is None:
            run.locks = locks
            return
        run.ends_at = handover = run.arrives
        last = run.movements[-1]
        needed = {section for each in formed.movements for section in each.movement.sections}
        later = []
        for lock in locks:
            is_used_again = lock.section in needed and lock.released > formed.movements[0].start
            if lock.locked > last.start or not any(lock.section in each.movement.sections for each in run.movements):
                later.append(lock)
            elif lock.released >= handover and (lock.section in last.movement.kept or is_used_again):
                run.locks.append(lock._replace(released=handover))
                later.append(lock._replace(locked=handover))
            else:
                run.locks.append(lock)
        locks = later


def _calls(problem: SignalledProblem, run: ServiceRun) -> Iterator[tuple[str, int, int, str]]:
    """Yield the entry, each stop and the exit of a finished train: a place, two times, and the platform."""
    platforms = problem.railway.infrastructure.platforms
    first = run.movements[0]
    if run.formed_by:
        platform = platforms[run.formed_by.movements[-1].movement.platform]
        yield platform.station, run.formed_by.arrives, first.start, platform.name
    elif run.service.entry:
        yield run.service.entry, first.start + first.timing.drive.lead, first.start + first.timing.drive.lead, ""
    assert run.ends_at is not None
    departures = [*(each.start for each in run.movements[1:]), run.ends_at]
    for each, departure in zip(run.movements, departures, strict=True):
        if each.movement.platform != NONE:
            platform = platforms[each.movement.platform]
            yield platform.station, each.start + each.timing.drive.seconds, departure, platform.name
    if run.service.exit:
        yield run.service.exit, run.arrives, run.arrives, ""


def write_plan(folder: Path, simulation: Simulation) -> None:
    """Write schedule.csv and blocking.csv of a solved episode."""
    problem: SignalledProblem = simulation.railway.problem
    stamp = simulation.railway.timestamp
    sections = problem.railway.infrastructure.sections
    runs = train_runs(simulation)
    calls = [
        (run.service.name, place, stamp(arrival), stamp(departure), platform, "")
        for run in runs
        for place, arrival, departure, platform in _calls(problem, run)
    ]
    locks = [
        (run.service.name, sections[section], stamp(locked), stamp(released))
        for run in runs
        for section, locked, released in run.locks
    ]
    write_rows(folder / "schedule.csv", SCHEDULE_HEADER, calls)
    write_rows(folder / "blocking.csv", BLOCKING_HEADER, locks)
