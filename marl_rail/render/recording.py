"""A whole episode, from which any moment can be shown."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from marl_rail._compile.jit import kernel
from marl_rail.railway.model import NONE, Railway
from marl_rail.render.curves import Spot, between, distances, pose_on
from marl_rail.render.drawing import Drawing, Stand, drawing_of
from marl_rail.render.fatal_choice import FatalChoice, fatal_choice
from marl_rail.render.lateness import final_lateness, lateness_alone
from marl_rail.render.scene import Scene, TrainMarkers, clock_text, folded, markers_of, next_stops, waits_for
from marl_rail.render.style import style_index
from marl_rail.render.wait_finder import WaitFinder
from marl_rail.render.waits import Wait
from marl_rail.sim.events.movement import breakdown_at
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED
from marl_rail.sim.tables import NEVER, Array

Period = tuple[int, int]  # its first and last tick

# A train covers the `run` from `start` to `end`. It waits from `ready` to its next start, and is gone after `until`.
MOVE = np.dtype([("run", np.int64), *((name, np.float64) for name in ("start", "end", "ready", "until"))])
# Where trains have a length: how far along its run the head and the tail are, at the start and at the end of a move.
EXTENT = np.dtype([(name, np.float64) for name in ("head", "head_to", "tail", "tail_to")])


class LitTrack(NamedTuple):
    """A run that is reserved for a train from one tick until another."""

    train: int
    run: int
    since: int
    until: int


@dataclass
class Recording:
    """A recording has the moves of all trains in an episode, as curves and times, and their waits.

    Of a railway that cannot be drawn, it has no curves and no moves.
    """

    railway: Railway
    markers: TrainMarkers
    unit: str
    period: tuple[float, float]
    runs: list[Array] = field(default_factory=list)  # curves
    moves: dict[int, Array] = field(default_factory=dict)  # MOVE, for each train that has any
    extents: dict[int, Array] = field(default_factory=dict)  # EXTENT, for each of those moves
    lit: list[LitTrack] = field(default_factory=list)
    arrivals: dict[int, int] = field(default_factory=dict)
    breakdowns: dict[int, list[tuple[int, int]]] = field(default_factory=lambda: defaultdict(list))
    deadlocks: dict[int, tuple[float, list[int]]] = field(default_factory=dict)  # since when, and behind whom
    stops: dict[int, list[tuple[int, Spot | None]]] = field(default_factory=dict)  # each next stop, and since when
    departures: dict[int, int] = field(default_factory=dict)  # when each train first entered the railway
    waits: list[Wait] = field(default_factory=list)
    is_excerpt: bool = False  # the period, and so the waits, are only a part of the episode
    lateness: dict[int, int] = field(default_factory=dict)  # ticks by which the trains that have arrived end late
    late_alone: dict[int, int] = field(default_factory=dict)  # ticks, of the trains that no schedule has on time
    fatal_choice: FatalChoice | None = None  # of the first deadlock

    @property
    def has_map(self) -> bool:
        return self.railway.layout.can_be_drawn

    @property
    def drawing(self) -> Drawing:
        return drawing_of(self.railway)

    @cached_property
    def _distances(self) -> list[Array]:
        return [distances(run) for run in self.runs]

    def first_deadlock(self) -> tuple[float, list[int]] | None:
        """Return when the trains of the first deadlock have all come to a stand, and who they are."""
        if not self.deadlocks:
            return None
        knot = [min(self.deadlocks, key=lambda train: self.deadlocks[train][0])]
        for train in knot:  # it grows
            knot += [other for other in self.deadlocks[train][1] if other in self.deadlocks and other not in knot]
        return max(self.deadlocks[train][0] for train in knot), knot

    def scene(self, time: float) -> Scene:
        """Return the scene at any time, also between two ticks."""
        trains = {}
        bodies = {}
        drawing = self.drawing
        stuck = {train: others for train, (since, others) in self.deadlocks.items() if since <= time}
        for train, moves in self.moves.items():
            latest = int(moves["start"].searchsorted(time, "right")) - 1
            if latest >= 0 and time < moves["until"][latest]:
                run, start, end, ready, _ = moves[latest].item()
                share = min(1, (time - start) / (end - start)) if end > start else 1
                if train in self.extents:
                    head, head_to, tail, tail_to = self.extents[train][latest].item()
                    head += share * (head_to - head)
                    bodies[train] = drawing.folded(between(self.runs[run], tail + share * (tail_to - tail), head))
                    share = head / self._distances[run][-1]
                pose = pose_on(self.runs[run], self._distances[run], share)
                broken = any(since <= time < until for since, until in self.breakdowns.get(train, ()))
                state_style = style_index(deadlocked=train in stuck, broken=broken, waiting=time > ready)
                trains[train] = folded(drawing, pose), state_style
        arrived = {train for train, tick in self.arrivals.items() if tick <= time}
        so_far = {train: [spot for since, spot in self.stops.get(train, ()) if since <= time] for train in trains}
        stops = {train: spots[-1] for train, spots in so_far.items() if spots and spots[-1]}
        lit = [
            (train, drawing.folded(self.runs[run])) for train, run, since, until in self.lit if since <= time < until
        ]
        clock = clock_text(self.railway, self.unit, time)
        return Scene(self.markers, clock, trains, arrived, stuck, stops, lit, list(bodies.items()))


def whole_period(start: int, end: int) -> Period:
    """Return all of an episode as the period to show. It is never empty."""
    return start, max(end, start + 1)


def record(
    simulation: Simulation,
    shown_period: Callable[[int, int], Period] = whole_period,
    finder_class: type[WaitFinder] = WaitFinder,
    add_moves: Callable[[Recording, Array], None] | None = None,
) -> Recording:
    """Record an episode that has kept its moves, and that a deadlock would have ended.

    `add_moves` gets the stays, for a kind whose trains do not move from one place's stand to the next.
    """
    recording = _empty_recording(simulation)
    period = _set_period(recording, simulation, shown_period)
    finder = finder_class(simulation, period if recording.is_excerpt else (-NEVER, NEVER))
    stays = _stays_of_real_trains(finder, recording)
    _note_deadlocks(simulation, recording)
    _note_breakdowns(simulation, stays, recording)
    _add_episode(recording, simulation, stays, add_moves or _add_moves)
    _add_waits(recording, finder)
    if recording.deadlocks:
        last_to_stop = max(since for since, _ in recording.deadlocks.values())
        recording.deadlocks = {train: (last_to_stop, others) for train, (_, others) in recording.deadlocks.items()}
    _add_fatal_choice(recording, simulation)
    return recording


def record_steps(steps: Iterable[Simulation], make_finder: Callable[[Simulation], WaitFinder]) -> Recording:
    """Record an episode from its state at the start and after each tick. Its trains may deadlock while others run.

    `make_finder` is called once all steps are made.
    """
    states = iter(steps)
    simulation = next(states)
    recording = _empty_recording(simulation)
    before = simulation.state.trains["broken_until"].copy()
    for simulation in states:
        broken_until = simulation.state.trains["broken_until"]
        for train in np.flatnonzero(broken_until != before).tolist():
            recording.breakdowns[train].append((simulation.now - 1, int(broken_until[train])))
        before = broken_until.copy()
        _note_deadlocks(simulation, recording)
        if recording.markers.have_stops:
            _note_stops(simulation, recording)
    _set_period(recording, simulation, whole_period)
    finder = make_finder(simulation)
    _add_episode(recording, simulation, _stays_of_real_trains(finder, recording), _add_moves)
    _add_waits(recording, finder)
    _add_fatal_choice(recording, simulation)
    return recording


def _empty_recording(simulation: Simulation) -> Recording:
    return Recording(simulation.railway, markers_of(simulation), simulation.rulebook.reader.tick_name, (0, 0))


def _set_period(recording: Recording, simulation: Simulation, shown_period: Callable[[int, int], Period]) -> Period:
    """Choose what is shown of the time from the first stay of a real train to the last, and return that."""
    stays = simulation.stays()
    stays = stays[stays["train"] < len(recording.markers.numbers)]
    end = int(stays["left"].max() if len(stays) else simulation.rulebook.reader.clock_time(simulation.now))
    start = int(stays["entered"].min(initial=end))
    period = shown_period(start, end)
    recording.period = period
    recording.is_excerpt = period[0] > start or period[1] < end
    return period


def _stays_of_real_trains(finder: WaitFinder, recording: Recording) -> Array:
    """Return the episode's stays with the times of a clock, without those of the stand-ins for closed tracks."""
    stays = finder.stays()
    of_real_trains: Array = stays[stays["train"] < len(recording.markers.numbers)]
    for column in ("entered", "left", "ready"):
        of_real_trains[column] = finder.rulebook.reader.clock_time(of_real_trains[column])
    return of_real_trains


def _add_episode(
    recording: Recording, simulation: Simulation, stays: Array, add_moves: Callable[[Recording, Array], None]
) -> None:
    """Add the moves and the arrivals. A deadlock is shown once its train has come to a stand."""
    rulebook = simulation.rulebook
    first, last = recording.period
    if recording.has_map:
        add_moves(recording, stays[(stays["left"] >= first) & (stays["entered"] <= last)])
    for train, (since, others) in recording.deadlocks.items():
        settled = float(recording.moves[train]["end"][-1]) if train in recording.moves else since
        recording.deadlocks[train] = max(since, settled), others
    recording.period = first, max([last, *(since for since, _ in recording.deadlocks.values())])
    trains = simulation.state.trains[: len(recording.markers.numbers)]
    arrived = np.flatnonzero(trains["status"] == ARRIVED).tolist()
    recording.arrivals = {train: int(rulebook.reader.clock_time(trains["ready"][train])) for train in arrived}
    recording.departures = dict(stays[["train", "entered"]][np.diff(stays["train"], prepend=NONE) != 0].tolist())
    recording.lateness = final_lateness(simulation)
    recording.late_alone = lateness_alone(simulation)


def _add_waits(recording: Recording, finder: WaitFinder) -> None:
    """Add the waits. The period grows to hold those before any move."""
    first, last = recording.period
    deadlocks = {train: math.ceil(since) for train, (since, _) in recording.deadlocks.items()}
    recording.waits = finder.waits(recording.breakdowns, deadlocks, math.ceil(last))
    if recording.waits:
        recording.period = min(first, recording.waits[0].since), max(last, *(wait.until for wait in recording.waits))


def _add_fatal_choice(recording: Recording, simulation: Simulation) -> None:
    if deadlock := recording.first_deadlock():
        recording.fatal_choice = fatal_choice(simulation, deadlock[1])


def _note_deadlocks(simulation: Simulation, recording: Recording) -> None:
    new = [train for train in np.flatnonzero(simulation.deadlocked()).tolist() if train not in recording.deadlocks]
    for train, others in waits_for(simulation, new).items():
        recording.deadlocks[train] = int(simulation.rulebook.reader.clock_time(simulation.now)), others


def _note_stops(simulation: Simulation, recording: Recording) -> None:
    stops = next_stops(simulation)
    for train in stops.keys() | recording.stops.keys():
        noted = recording.stops.setdefault(train, [])
        if not noted or noted[-1][1] != stops.get(train):
            noted.append((simulation.now, stops.get(train)))


@kernel
def _find_breakdowns(rulebook: Rulebook, seed: int, trains: Array, moves: Array, lengths: Array) -> None:
    for k in range(len(trains)):
        lengths[k] = breakdown_at(rulebook, seed, trains[k], moves[k])


def _note_breakdowns(simulation: Simulation, stays: Array, recording: Recording) -> None:
    if not simulation.railway.rules.breakdown_rate:
        return
    trains = stays["train"].copy()
    # Counted back from the last, since a train that starts on the railway did not move to get there.
    moves = simulation.state.trains["moves"][trains] + np.arange(len(stays)) - np.searchsorted(trains, trains, "right")
    seed = int(simulation.state.clock["seed"][0])
    lengths = np.zeros_like(trains)
    _find_breakdowns(simulation.rulebook, seed, trains, moves, lengths)
    happened = (lengths > 0) & (moves >= 0) & ((stays["left"] - stays["entered"] >= lengths) | (stays["open"] > 0))
    for train, entered, length in np.column_stack([trains, stays["entered"], lengths])[happened].tolist():
        recording.breakdowns[train].append((entered, entered + length))


def _add_moves(recording: Recording, stays: Array) -> None:
    """Add a move for each stay, and the curves that the moves follow."""
    drawing = recording.drawing
    numbers = dict[tuple[Stand | None, Stand], int]()
    columns = stays[["train", "place", "track", "entered", "ready", "left", "open"]].tolist()
    for train, group in groupby(columns, key=lambda stay: stay[0]):
        journey = list(group)
        rows = list[list[float]]()
        before = None
        lead = 0.0
        for index, (_, place, track, entered, ready, left, still_there) in enumerate(journey):
            goes_on = index + 1 < len(journey) and journey[index + 1][3] == left
            stand = Stand(place, track, journey[index + 1][1] if goes_on and recording.railway.layout.is_map else NONE)
            ready = max(entered, ready if still_there else min(ready, left))
            if drawing.takes_its_stay(place):
                start = entered
                end = ready
                waits = ready
            else:
                start = max(entered - lead, rows[-1][1]) if before else entered
                end = entered
                waits = ready if drawing.lead(ready - entered) < ready - entered else entered
            if rows:
                rows[-1][2] = min(rows[-1][2], start)
            run = numbers.setdefault((before, stand), len(numbers))
            rows.append([run, start, end, waits, np.inf if still_there or goes_on else left])
            before = stand if goes_on else None
            lead = drawing.lead(ready - entered)
        recording.moves[train] = np.array(list(map(tuple, rows)), MOVE)
    recording.runs = [drawing.run(*key) for key in numbers]
