"""One moment of an episode, as a picture shows it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from marl_rail.railway.model import NONE, Railway
from marl_rail.render.curves import Pose, Spot
from marl_rail.render.drawing import Drawing, Stand, drawing_of
from marl_rail.render.style import colour_of, numbers_of, style_index
from marl_rail.sim.simulation import Simulation
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, SOLVED
from marl_rail.sim.tables import Array


class TrainMarkers(NamedTuple):
    """How the trains of an episode are marked. On a map, those with the same goal have the same colour."""

    numbers: list[str]
    colours: list[str]
    goals: list[Spot]
    arrive: bool  # the trains of circuits never do
    have_stops: bool  # on their way to the goal


class Scene(NamedTuple):
    """A scene is all that a picture shows of one moment, apart from the track."""

    markers: TrainMarkers
    clock: str
    trains: dict[int, tuple[Pose, int]]  # those on the railway, each with its style
    arrived: set[int]
    waits_for: dict[int, list[int]]  # of the deadlocked trains
    next_stops: dict[int, Spot]  # of those on the railway that have one
    # Where trains have a length, each of these is a train with curves.
    lit: Sequence[tuple[int, list[Array]]] = ()  # the track that is reserved for it
    bodies: Sequence[tuple[int, list[Array]]] = ()


def markers_of(simulation: Simulation) -> TrainMarkers:
    """Return the number, colour and goal of each of an episode's trains."""
    numbers = numbers_of(simulation.railway)
    arrive = simulation.rulebook.success == SOLVED
    if not simulation.railway.layout.can_be_drawn:
        return TrainMarkers(numbers, [], [], arrive, have_stops=False)
    drawing = drawing_of(simulation.railway)
    places = simulation.rulebook.reader.last_goals(simulation.state)[: len(numbers)].tolist()
    spots = {place: drawing.fold.moved(drawing.goal(place)) for place in set(places)}
    order = {spot: k for k, spot in enumerate(sorted(set(spots.values())))}
    return TrainMarkers(
        numbers,
        [colour_of(order[spots[place]]) for place in places],
        [spots[place] for place in places],
        arrive,
        bool(simulation.rulebook.reader.stop_count()),
    )


def next_stops(simulation: Simulation) -> dict[int, Spot]:
    """Return where the next stop is of each train on the railway that has one before its goal."""
    rulebook = simulation.rulebook
    trains = simulation.state.trains
    places = rulebook.goals[trains["destination"]]
    has_one = (places != rulebook.reader.last_goals(simulation.state)) & (trains["status"] == ON_RAILWAY)
    drawing = drawing_of(simulation.railway)
    return {train: drawing.goal(int(places[train])) for train in np.flatnonzero(has_one).tolist()}


def clock_text(railway: Railway, unit: str, time: float) -> str:
    """Write a tick as a date and time if the railway has a timetable, and otherwise as a count."""
    if not railway.epoch:
        return f"{unit} {int(time)}"
    return (railway.epoch + int(time) * railway.tick).isoformat(" ", f"{unit}s")


def blockers(simulation: Simulation, train: int) -> Iterator[tuple[int, int]]:
    """Yield each resource that a deadlocked train wants, with each other train that holds a track of it."""
    rulebook = simulation.rulebook
    wanted = {resource for place in simulation.places_ahead(train) for resource in rulebook.reader.resources_of(place)}
    for resource in sorted(wanted):
        first, count = rulebook.resources[["first_track", "tracks"]][resource].item()
        holders = simulation.state.tracks["train"][first : first + count].tolist()
        yield from ((resource, holder) for holder in holders if holder not in (NONE, train))


def waits_for(simulation: Simulation, trains: Sequence[int]) -> dict[int, list[int]]:
    """Return, for each of these deadlocked trains, those that hold the tracks that it wants."""
    return {train: sorted({holder for _, holder in blockers(simulation, train)}) for train in trains}


def scene_of(simulation: Simulation) -> Scene:
    """Return the scene of an episode's present state."""
    rulebook = simulation.rulebook
    now = simulation.now
    drawing = drawing_of(simulation.railway)
    markers = markers_of(simulation)
    rows = simulation.state.trains[: len(markers.numbers)]
    stuck = simulation.deadlocked()
    trains = {}
    for train in np.flatnonzero(rows["status"] == ON_RAILWAY).tolist():
        place, track, leg, ready, broken_until = rows[["place", "track", "leg", "ready", "broken_until"]][train].item()
        stand = Stand(place, track - int(rulebook.resources["first_track"][rulebook.places["resource"][place]]))
        under_way = leg != NONE and drawing.takes_its_stay(place) and not stuck[train]
        share = 1 - min(1, max(0, ready - now) / max(1, rulebook.legs["duration"][leg])) if under_way else 1
        state_style = style_index(deadlocked=stuck[train], broken=broken_until > now, waiting=ready < now)
        trains[train] = folded(drawing, drawing.pose(stand, share)), state_style
    clock = clock_text(simulation.railway, rulebook.reader.tick_name, rulebook.reader.clock_time(now))
    arrived = set(np.flatnonzero(rows["status"] == ARRIVED).tolist())
    awaited = waits_for(simulation, np.flatnonzero(stuck).tolist())
    return Scene(markers, clock, trains, arrived, awaited, next_stops(simulation))


def folded(drawing: Drawing, pose: Pose) -> Pose:
    """Return where a pose lies after the drawing is folded."""
    return *drawing.fold.moved(pose[:2]), pose[2]
