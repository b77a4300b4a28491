"""The workbook of a freight operation, or a folder with a CSV file for each of its sheets."""

import re
from dataclasses import replace
from itertools import accumulate, pairwise
from pathlib import Path

from marl_rail.assumptions import assume
from marl_rail.errors import InputError, raise_problems, require
from marl_rail.formats.tables.cells import NumberCell
from marl_rail.formats.tables.sheets import Location, tables_in
from marl_rail.formats.tables.table import CellError, Row, Table, has_columns, name_key, parse_number, read_table
from marl_rail.kinds.circuits.building import overfull
from marl_rail.kinds.circuits.freight_plan import Circuit, CircuitStep, FreightPlan, Position, Station

MAX_TRAINS = 1000
MAX_TRACKS = 1000
MAX_STEPS = 2000
MAX_MINUTES = 100_000
CLOSED = "Closed circuits"
OPEN = "Open circuits"
STATIONS = "Stations"
START = "Start"


def _columns(*names: str) -> dict[str, tuple[str, ...]]:
    """Return columns for `read_table`. A header may spell out "tm" as "time"."""
    return {name: (name.replace(" tm", " time"),) if " tm" in name else () for name in names}


class _Reader:
    """A reader collects the stations and circuits of a workbook, and the problems of all its sheets."""

    def __init__(self, source: Path) -> None:
        self.source = source
        self.sheets = {name_key(where.name): where for where in tables_in(source)}
        self.exact = {where.name: where for where in tables_in(source)}
        self.problems: list[str] = []
        self.stations: dict[str, Station] = {}
        self.double: dict[frozenset[str], tuple[bool, str]] = {}  # segment -> whether it is, and who said so
        self.counts: dict[str, str] = {}  # circuit -> the cell with its number of trains

    def read_stations(self) -> None:
        require(name_key(STATIONS) in self.sheets, f"{self.source}: the sheet {STATIONS} is missing")
        switches = "Switch tm waiting train", "Switch tm priority train"
        tracks = "Trains in station by direction"
        required = _columns("Station name", tracks)
        table = read_table(
            self.sheets[name_key(STATIONS)], required, _columns(*switches, "Graph section", "Location per section")
        )
        for row in table.rows:
            with table.checking(row):
                name = row.text("Station name")
                row.require("Station name", name not in self.stations, f"station {name} is listed twice")
                self.stations[name] = Station(name, 1, 0, 0, {})  # so that a wrong cell does not make it unknown too
                row.require(tracks, row.whole(tracks, minimum=1) <= MAX_TRACKS, f"the limit is {MAX_TRACKS} trains")
                waiting, priority = (round(_minutes(row, column)) for column in switches)
                self.stations[name] = Station(name, row.whole(tracks), waiting, priority, _kilometres(row))
        self.problems += table.close()

    def read_circuits(self, title: str) -> list[Circuit]:
        """Read the sheet that lists the closed or the open circuits, and the itinerary of each."""
        if name_key(title) not in self.sheets:
            return []
        count = "N trains" if title == CLOSED else "Max trains"
        required = _columns("Circuit name", count)
        if title == OPEN:
            required |= {"Frequency (h)": ("Frequency",)}
        optional = {"1st train schedule": ("1st train schedule (h)",)} if title == OPEN else {}
        table = read_table(self.sheets[name_key(title)], required, optional, may_be_empty=True)
        circuits = []
        for row in table.rows:
            with table.checking(row):
                name = row.text("Circuit name")
                row.require("Circuit name", name not in self.counts, f"circuit {name} is listed twice")
                self.counts[name] = table.place(row, count)
                row.require(
                    "Circuit name", name_key(name) in self.sheets, f"the sheet {name}, with its itinerary, is missing"
                )
                itinerary = self.exact.get(name, self.sheets[name_key(name)])
                steps = self._read_steps(itinerary, closed=title == CLOSED)
                circuit = Circuit(name, steps, row.whole(count))
                row.require(count, circuit.trains <= MAX_TRAINS, f"more trains than fit; the limit is {MAX_TRAINS}")
                if title == OPEN:
                    frequency = _hours(row, "Frequency (h)")
                    row.require("Frequency (h)", frequency >= 1, "the frequency must be a minute or more")
                    circuit = replace(circuit, frequency=frequency, first=_hours(row, "1st train schedule"))
                circuits.append(circuit)
        self.problems += table.close()
        return circuits

    def _read_steps(self, where: Location, closed: bool) -> tuple[CircuitStep, ...]:
        optional = (
            "Process tm",
            "Terminal block tm",
            "Priority operator",
            "Double track",
            "Travel tm sd",
            "Process tm sd",
        )
        table = read_table(where, _columns("Origin", "Destination", "Travel tm"), _columns(*optional))
        require(len(table.rows) <= MAX_STEPS, f"{table.where}: more than {MAX_STEPS} steps")
        steps = []
        exact = []
        for before, row in zip([table.rows[-1] if closed else None, *table.rows], table.rows, strict=False):
            with table.checking(row):
                origin = row.known("Origin", self.stations)
                destination = row.known("Destination", self.stations)
                row.require("Destination", origin != destination, f"the step leads from {origin} to itself")
                if before:
                    self._require_unbroken(before, row, origin)
                double = self._is_double(table, row, origin, destination)
                row.number("Travel tm", minimum=1)
                exact += [_minutes(row, "Travel tm"), _minutes(row, "Process tm")]
                deviations = _minutes(row, "Travel tm sd"), _minutes(row, "Process tm sd")
                row.require("Process tm sd", exact[-1] or not deviations[1], "there is no process time to vary")
                block = round(_minutes(row, "Terminal block tm"))
                steps.append(
                    CircuitStep(origin, destination, 0, 0, block, row.yes("Priority operator"), double, *deviations)
                )
        self.problems += table.close()
        if any(minutes % 1 for minutes in exact):
            reason = "A tick is a minute."
            assume(table.where, "times are rounded to whole minutes", reason, "Give whole ones.", doubtful=True)
        return _with_whole_minutes(steps, exact)

    def _require_unbroken(self, before: Row, row: Row, origin: str) -> None:
        reached = before.cells.get("Destination")
        if reached in self.stations:
            broken = f"the circuit is broken: this step starts at {origin}, but row {before.line} ends at {reached}"
            row.require("Origin", reached == origin, broken)

    def _is_double(self, table: Table, row: Row, origin: str, destination: str) -> bool:
        """Tell whether a step's segment is double track, on which all rows of all circuits must agree."""
        stated = row.yes("Double track")
        double, said = self.double.setdefault(frozenset((origin, destination)), (stated, table.place(row)))
        differs = f"{origin} to {destination} is {'double' if double else 'single'} track in {said}"
        row.require("Double track", double == stated, differs)
        return double

    def require_all_listed(self) -> None:
        """Refuse an itinerary that would be dropped because one of the two lists of circuits is left out."""
        missing = [title for title in (CLOSED, OPEN) if name_key(title) not in self.sheets]
        known = {name_key(name) for name in (*self.counts, CLOSED, OPEN, STATIONS, START)}
        for key, where in self.sheets.items():
            if missing and key not in known and not where.is_hidden and _is_itinerary(where):
                raise InputError(
                    f"{self.source}: the sheet {' or '.join(missing)}, which would list {where.name}, is missing"
                )


def _with_whole_minutes(steps: list[CircuitStep], exact: list[float]) -> tuple[CircuitStep, ...]:
    """Give each step its travel and process times, which alternate in `exact`."""
    # Rounding the running total keeps the cycle's length.
    totals = [int(total + 0.5) for total in accumulate([0, *exact])]
    minutes = [after - before for before, after in pairwise(totals)]
    return tuple(
        step._replace(travel=travel, process=process)
        for step, travel, process in zip(steps, minutes[::2], minutes[1::2], strict=False)
    )


def _is_itinerary(where: Location) -> bool:
    return has_columns(where, _columns("Origin", "Destination", "Travel tm"))


def is_operation(source: Path) -> bool:
    """Tell whether a workbook or a folder describes circuits."""
    tables = [where for where in tables_in(source) if not where.is_hidden]
    names = {name_key(where.name) for where in tables}
    has_list = name_key(CLOSED) in names or name_key(OPEN) in names
    return has_list or any(where.sheet and _is_itinerary(where) for where in tables)


def read_operations(source: Path, state: Path | None = None) -> FreightPlan:
    """Read a freight plan. Trains start where `state` says, or else where the sheet Start does, if there is one."""
    reader = _Reader(source)
    reader.read_stations()
    circuits = reader.read_circuits(CLOSED) + reader.read_circuits(OPEN)
    raise_problems(reader.problems)
    reader.require_all_listed()
    require(any(circuit.trains for circuit in circuits), f"{source}: no circuit has a train")
    operations = FreightPlan(reader.stations, tuple(circuit for circuit in circuits if circuit.trains))
    cause = "{}: more trains than fit; the stations of {} have room for {}"
    raise_problems([cause.format(reader.counts[name], name, room) for name, room in overfull(operations).items()])
    start = Location(state) if state else reader.sheets.get(name_key(START))
    return _with_positions(operations, start) if start else operations


def _minutes(row: Row, column: str) -> float:
    minutes = row.number(column, default=0)
    row.require(column, minutes <= MAX_MINUTES, f"{minutes:g} minutes are more than the limit of {MAX_MINUTES}")
    return minutes


def _hours(row: Row, column: str) -> int:
    """Return the minutes in a cell that holds a number of hours or a time."""
    row.require(column, "min" not in row.headers.get(column, "").lower(), f"{column} is in hours, not in minutes")
    clock = re.fullmatch(r"(\d{1,4}):([0-5]\d)(:[0-5]\d)?", row.cells.get(column, ""))
    return 60 * int(clock[1]) + int(clock[2]) if clock else round(60 * row.number(column, default=0))


def _kilometres(row: Row) -> dict[str, float]:
    """Return a station's location in each of its graph sections."""

    def parts(column: str) -> list[str]:
        cell = row.cells.get(column, "")
        return [cell] if isinstance(cell, NumberCell) else [part.strip() for part in cell.split(";") if part.strip()]

    sections = parts("Graph section")
    column = "Location per section"
    places = parts(column)
    cause = f"{len(sections)} graph sections need as many locations, not {len(places)}"
    row.require(column, len(sections) == len(places), cause)
    try:
        # Kilometres to three decimals are usual, and cannot be thousands.
        return {
            str(name): parse_number(re.sub(r"([.,]\d{3})$", r"\g<1>0", km))
            for name, km in zip(sections, places, strict=True)
        }
    except InputError as error:
        raise CellError(column, f"the location {error}") from None


def _with_positions(operations: FreightPlan, where: Location) -> FreightPlan:
    """Return the plan with its trains where the table at `where` puts them at the start."""
    to_arrival = "Minutes to arrival"
    to_departure = "Minutes to departure"
    required = {"Circuit name": ("Circuit",), "Origin": (), "Destination": ()}
    table = read_table(where, required, _columns(to_arrival, to_departure), may_be_empty=True)
    circuits = {circuit.name: circuit for circuit in operations.circuits}
    taken = list[object]()
    for row in table.rows:
        with table.checking(row):
            circuit = circuits[row.known("Circuit name", circuits, "circuit")]
            has_room = len(circuit.positions) < circuit.trains
            row.require("Circuit name", has_room, f"{circuit.name} has only {circuit.trains} trains")
            hop = (row.known("Origin", operations.stations), row.known("Destination", operations.stations))
            hops = [step[:2] for step in circuit.steps]
            row.require("Destination", hop in hops, f"{circuit.name} has no step from {hop[0]} to {hop[1]}")
            under_way = row.has(to_arrival)
            both = under_way and row.has(to_departure)
            row.require(to_departure, not both, "a train is either on its way or at a station")
            step = hops.index(hop)
            if under_way:
                segment = hop if circuit.steps[step].double else frozenset(hop)
                row.require(to_arrival, segment not in taken, f"another train is between {hop[0]} and {hop[1]}")
                taken.append(segment)
            came_from = hops[step - 1][0] if step or not circuit.frequency else ""
            siding = ("siding", *hop) if under_way else ("siding", came_from, hop[0])
            taken.append(siding)
            full = f"{siding[2]} has no track left for another train from {siding[1] or 'outside'}"
            row.require("Origin", taken.count(siding) <= operations.stations[siding[2]].tracks, full)
            minutes = _minutes(row, to_arrival if under_way else to_departure)
            position = Position(step, under_way, round(minutes))
            circuits[circuit.name] = replace(circuit, positions=(*circuit.positions, position))
    table.finish()
    return replace(operations, circuits=tuple(circuits.values()))
