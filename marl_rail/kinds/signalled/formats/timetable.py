"""The tables `trains`, `stops` and `connections`."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import datetime

from marl_rail.errors import raise_problems, require
from marl_rail.formats.tables.sheets import Location
from marl_rail.formats.tables.table import Row, Table, read_table
from marl_rail.kinds.signalled.formats.cells import (
    MAX_SECONDS,
    SECOND,
    TimeReader,
    epoch_before,
    in_seconds,
    require_units,
    seconds,
)
from marl_rail.kinds.signalled.model import LOWEST_PRIORITY, Connection, Platform, Service, Stock, TimetabledStop

MAX_TRAINS = 5000
MAX_STOPS = 200_000
TRAIN = {"train": ("train id", "train name", "train number")}
TRAIN_COLUMNS = {**TRAIN, "stock": (), "from": ("origin",), "to": ("destination",), "enters": ()}
FURTHER_TRAIN_COLUMNS = dict.fromkeys(("due", "priority", "forms", "follows", "in_place"), ())
FURTHER_STOP_COLUMNS = {"arrival": (), "departure": (), "min_halt": in_seconds("min_halt"), "platforms": ("platform",)}


def read_trains(where: Location) -> Table:
    table = read_table(where, TRAIN_COLUMNS, {**FURTHER_TRAIN_COLUMNS, "turnaround": in_seconds("turnaround")})
    require(len(table.rows) <= MAX_TRAINS, f"{table.where}: more than {MAX_TRAINS:,} trains")
    require_units(table, {"turnaround": "seconds"})
    table.tidy_names("from", "to")
    table.tidy_names("forms", "follows")
    return table


def read_stops(where: Location | None) -> Table | None:
    if where is None:
        return None
    table = read_table(where, {**TRAIN, "station": ()}, FURTHER_STOP_COLUMNS, may_be_empty=True)
    require(len(table.rows) <= MAX_STOPS, f"{table.where}: more than {MAX_STOPS:,} stops")
    require_units(table, {"min_halt": "seconds"})
    table.tidy_names("platforms")
    return table


class TimetableReader:
    """Turns the rows of `trains` and `stops` into services, whose times are seconds from `epoch`."""

    def __init__(
        self,
        trains: Table,
        stops: Table | None,
        stock: Mapping[str, Stock],
        ends: Collection[str],
        platforms: Sequence[Platform],
    ) -> None:
        self.trains = trains
        self.stops = stops or Table(trains.where, {}, [])
        self.stops.choose_by_names("train", trains.names_in("train"))
        # The names must tell the trains apart, and be the ones that the stops use.
        trains.choose("train", lambda cells: len(set(cells)))
        trains.choose_by_names("train", {row.cells.get("train", "") for row in self.stops.rows})
        self.stock = stock
        self.ends = ends
        self.platforms = platforms
        self.stations = defaultdict[str, set[int]](set)
        self.by_name = defaultdict[str, set[int]](set)  # what `from` and `to` may call platforms
        for number, (station, name, *_) in enumerate(platforms):
            self.stations[station].add(number)
            for each in (name, f"{station} {name}", f"{station}:{name}", f"{station}/{name}"):
                self.by_name[each].add(number)
        self.by_name = defaultdict(set, self.stations | self.by_name)
        self.times = TimeReader([(trains, ("enters", "due")), (self.stops, ("arrival", "departure"))])
        self.entries = self._entries()
        self.epoch = epoch_before(min(self.entries.values()))

    def services(self) -> tuple[Service, ...]:
        stop_rows = defaultdict[str, list[Row]](list)
        for row in self.stops.rows:
            with self.stops.checking(row):
                stop_rows[row.known("train", self.entries, "train")].append(row)
        services = dict[str, Service]()
        for row in self.trains.rows:
            with self.trains.checking(row):
                services[row.text("train")] = self._service(row, stop_rows[row.text("train")])
        raise_problems(self.trains.close() + self.stops.close())
        for row in self.trains.rows:
            with self.trains.checking(row):
                _check_links(services[row.text("train")], services, row)
        raise_problems(self.trains.problems)
        return tuple(services.values())

    def _entries(self) -> dict[str, datetime]:
        entries = dict[str, datetime]()
        for row in self.trains.rows:
            with self.trains.checking(row):
                row.require("train", row.text("train") not in entries, f"train {row.text('train')} is listed twice")
                entries[row.text("train")] = self.times.time(row, "enters")
        raise_problems(self.trains.problems)
        return entries

    def _second(self, row: Row, column: str, after: int) -> int | None:
        """Return a time that may be empty, and must not lie before the second `after`."""
        if not row.has(column):
            return None
        second = (self.times.time(row, column, self.epoch + after * SECOND) - self.epoch) // SECOND
        before = f"lies before the train's previous time, {self.epoch + after * SECOND:%H:%M:%S}"
        row.require(column, second >= after, f"{row.headers[column]} {row.text(column)} {before}")
        row.require(column, second <= MAX_SECONDS, f"{row.text(column)} is more than 30 days after the first train")
        return second

    def _service(self, row: Row, stop_rows: Sequence[Row]) -> Service:
        name = row.text("train")
        stock = self.stock[row.known("stock", self.stock, "stock")]
        enters = (self.entries[name] - self.epoch) // SECOND
        row.require("enters", enters <= MAX_SECONDS, f"{row.text('enters')} is more than 30 days after the first train")
        origin, destination = (self._terminal(row, column, stock) for column in ("from", "to"))
        stops = list[TimetabledStop]()
        time = 0 if origin else enters  # a train may stand at its first platform before it sets off
        arrival = None
        for each in stop_rows:
            with self.stops.checking(each):
                arrival = self._second(each, "arrival", time)
                departure = self._second(each, "departure", time if arrival is None else arrival)
                stops.append(self._stop(each, stock, arrival, departure))
                time = departure or arrival or time
        due = self._second(row, "due", enters)
        if origin:
            stops[:1] = _with_terminal(origin, stops[:1], row, "from")
        if destination:
            last = stops[-1:] if len(stops) > bool(origin) else []
            ending = _with_terminal(destination, last, row, "to")
            due = arrival if due is None and len(ending) == len(last) else due
            stops[len(stops) - len(last) :] = [*ending[1:], ending[0]._replace(due=None)]
        priority = row.whole("priority", 1, 1)
        row.require("priority", priority <= LOWEST_PRIORITY, f"priority is from 1 to {LOWEST_PRIORITY}, not {priority}")
        forms, follows = (
            row.known(each, self.entries, "train") if row.has(each) else None for each in ("forms", "follows")
        )
        row.require(
            "turnaround", forms or not row.has("turnaround"), "turnaround belongs to the train that forms another"
        )
        row.require("in_place", origin or not row.yes("in_place"), "only a train that begins at a platform is in place")
        entry = None if origin else row.text("from")
        exit_end = None if destination else row.text("to")
        service = Service(name, stock, entry, exit_end, enters, tuple(stops), due, priority, forms)
        turnaround = seconds(row, "turnaround", 0)
        source = self.trains.place(row)
        return replace(service, turnaround=turnaround, follows=follows, is_in_place=row.yes("in_place"), source=source)

    def _terminal(self, row: Row, column: str, stock: Stock) -> TimetabledStop | None:
        """Return the stop at which a train begins or ends, or None if that is an end of the railway."""
        name = row.known(column, {*self.ends, *self.by_name}, "end or platform")
        if name in self.ends:
            return None
        stations = sorted({self.platforms[number].station for number in self.by_name[name]})
        row.require(column, len(stations) == 1, f"several stations have a platform {name}; write {stations[0]} {name}")
        platforms = self._long_enough(row, column, self.by_name[name], stock)
        return TimetabledStop(stations[0], platforms, source=self.trains.place(row))

    def _stop(self, row: Row, stock: Stock, arrival: int | None, departure: int | None) -> TimetabledStop:
        station = row.known("station", self.stations)
        names = {self.platforms[number].name: number for number in self.stations[station]}
        text = row.text("platforms") if row.has("platforms") else ""
        listed = [text] if text in names else [name.strip() for name in re.split(r"[;,|/]", text) if name.strip()]
        listed = [word for name in listed for word in ([name] if name in names else name.split())]
        for name in listed:
            row.require(
                "platforms", name in names, f"{station} has no platform {name}; it has {', '.join(sorted(names))}"
            )
        platforms = self._long_enough(row, "platforms", {names[name] for name in listed or names}, stock)
        min_halt = seconds(row, "min_halt", 0)
        due = arrival + min_halt if departure is None and arrival is not None else departure
        return TimetabledStop(station, platforms, min_halt, departure or 0, due, self.stops.place(row))

    def _long_enough(self, row: Row, column: str, numbers: set[int], stock: Stock) -> frozenset[int]:
        longest = max((self.platforms[number] for number in sorted(numbers)), key=lambda platform: platform.metres)
        lengths = f"it has {longest.metres:g} m, and {stock.name} is {stock.metres:g} m long"
        cause = f"platform {longest.name} of {longest.station} is too short for train {row.text('train')}: {lengths}"
        row.require(column, longest.metres >= stock.metres, cause)
        return frozenset(number for number in numbers if self.platforms[number].metres >= stock.metres)


def _with_terminal(
    terminal: TimetabledStop, stops: list[TimetabledStop], row: Row, column: str
) -> list[TimetabledStop]:
    """Return the stop at a train's terminal, and after it the neighbouring stop unless that is the same one."""
    if not stops or stops[0].station != terminal.station:
        return [terminal, *stops]
    platforms = stops[0].platforms & terminal.platforms
    row.require(column, platforms, f"{row.text(column)} is not among the platforms of its stop at {terminal.station}")
    return [stops[0]._replace(platforms=platforms)]


def _check_links(service: Service, services: Mapping[str, Service], row: Row) -> None:
    """Check the train that this one forms, and the one that it follows."""
    for column in ("forms", "follows"):
        chain = {service.name: None}
        link = getattr(service, column)
        while link and link not in chain:
            chain[link] = None
            link = getattr(services[link], column)
        what = "turnarounds" if column == "forms" else "trains that follow each other"
        row.require(column, link != service.name, f"there is a circle of {what}: {', '.join([*chain, service.name])}")
    formed_trains = [other.forms for other in services.values()] if service.forms or service.follows else []
    if service.follows:
        both_enter = service.name not in formed_trains and service.follows not in formed_trains
        row.require("follows", both_enter, "follows is for trains that enter, and not for those that another forms")
    if not service.forms:
        return
    formed = services[service.forms]
    row.require("forms", formed_trains.count(formed.name) == 1, f"another train forms {formed.name} too")
    row.require("forms", service.exit is None, f"it leaves the railway at {service.exit}, so it cannot form a train")
    meets = formed.entry is None and formed.stops[0].platforms & service.stops[-1].platforms
    row.require("forms", meets, f"{formed.name} does not begin at a platform where {service.name} ends")
    row.require("forms", formed.stock.metres <= service.stock.metres, f"{formed.name} is longer than {service.name}")
    row.require("forms", not formed.is_in_place, f"{formed.name} is in place from the beginning")


def read_connections(where: Location | None, services: Sequence[Service]) -> tuple[Connection, ...]:
    """Read which trains wait for which. Both must stop at the station."""
    if where is None:
        return ()
    table = read_table(where, dict.fromkeys(("from_train", "to_train", "station", "seconds"), ()), may_be_empty=True)
    require(len(table.rows) <= MAX_TRAINS, f"{table.where}: more than {MAX_TRAINS:,} connections")
    require_units(table, {"seconds": "seconds"})
    by_name = {service.name: service for service in services}
    connections = []
    for row in table.rows:
        with table.checking(row):
            feeder, train = (by_name[row.known(column, by_name, "train")] for column in ("from_train", "to_train"))
            for one, other in ((feeder, train), (train, feeder)):
                while one.forms and one is not other:
                    one = by_name[one.forms]
                require(one is not other, f"{feeder.name} and {train.name} are the same vehicles; give a turnaround")
            arrival = _stop_index(row, feeder)
            departure = _stop_index(row, train)
            leaves = train.exit is not None or departure < len(train.stops) - 1
            row.require(
                "to_train", leaves, f"train {train.name} ends at {row.text('station')}, so it cannot wait there"
            )
            connections.append(Connection(feeder.name, arrival, train.name, departure, seconds(row, "seconds")))
    table.finish()
    return tuple(connections)


def _stop_index(row: Row, service: Service) -> int:
    stations = [stop.station for stop in service.stops]
    row.require(
        "station", row.text("station") in stations, f"train {service.name} does not stop at {row.text('station')}"
    )
    return stations.index(row.text("station"))
