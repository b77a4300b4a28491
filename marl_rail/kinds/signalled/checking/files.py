"""Read schedule.csv and blocking.csv, with their times as seconds from the railway's epoch."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from marl_rail.checking.verdict import demand
from marl_rail.errors import require
from marl_rail.formats.tables.sheets import Location
from marl_rail.formats.tables.table import Row, has_columns, read_table
from marl_rail.kinds.signalled.formats.cells import SECOND, TimeReader
from marl_rail.kinds.signalled.model import SignalledRailway

CALL_COLUMNS = dict.fromkeys(("train", "station", "arrival", "departure", "station_track"), ())
LOCK_COLUMNS = dict.fromkeys(("train", "section", "locked", "released"), ())


class PlannedCall(NamedTuple):
    place: str  # a station or an end
    arrival: int
    departure: int
    platform: str
    source: str


class PlannedLock(NamedTuple):
    train: str
    section: int
    locked: int
    released: int
    source: str


class SignalledPlan(NamedTuple):
    """The calls and the locks of each train."""

    calls: dict[str, list[PlannedCall]]
    locks: dict[str, list[PlannedLock]]


def read_plan(given: Path, railway: SignalledRailway) -> SignalledPlan:
    """Read the given table, and the other one from the same folder."""
    is_blocking = has_columns(Location(given), LOCK_COLUMNS)
    other = given.with_name("schedule.csv" if is_blocking else "blocking.csv")
    require(other.is_file(), f"{given}: a plan for a signalled railway also needs {other}")
    calls = read_table(other if is_blocking else given, CALL_COLUMNS, {"section_track": ()})
    if calls.names_in("section_track"):  # `schedule` leaves it empty
        calls.ignore("section_track")
    locks = read_table(given if is_blocking else other, LOCK_COLUMNS)
    times = TimeReader([(calls, ("arrival", "departure")), (locks, ("locked", "released"))])
    trains = {service.name for service in railway.services}
    sections = {name: number for number, name in enumerate(railway.infrastructure.sections)}
    plan = SignalledPlan(defaultdict(list), defaultdict(list))

    def second(row: Row, column: str) -> int:
        return (times.time(row, column) - railway.epoch) // SECOND

    for table in (calls, locks):
        for row in table.rows:
            with table.checking(row):
                train = row.text("train")
                source = table.place(row)
                demand(train in trains, f"{source}: train {train} is not in the timetable")
                if table is calls:
                    platform = row.text("station_track") if row.has("station_track") else ""
                    halt = second(row, "arrival"), second(row, "departure")
                    plan.calls[train].append(PlannedCall(row.text("station"), *halt, platform, source))
                else:
                    demand(row.text("section") in sections, f"{source}: there is no section {row.text('section')}")
                    period = second(row, "locked"), second(row, "released")
                    plan.locks[train].append(PlannedLock(train, sections[row.text("section")], *period, source))
        table.finish()
    return plan
