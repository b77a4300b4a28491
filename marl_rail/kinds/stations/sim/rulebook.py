"""Free routing: each train has a destination, and chooses its way there."""

from typing import NamedTuple, Self

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.errors import require
from marl_rail.kinds.stations.railway.routes import distances
from marl_rail.kinds.stations.sim.random_starts import START, place_solvably, start_table
from marl_rail.kinds.stations.sim.witness import VISITED_WORDS, find_witness, witnessed_moves
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.building import common_tables, time_limit
from marl_rail.sim.events.step import EventDriven
from marl_rail.sim.events.track import actions_from, route_step, time_to_go, time_via
from marl_rail.sim.forecast import free_from
from marl_rail.sim.precedence.ways import WayRequest, is_wanted, write_stay
from marl_rail.sim.reader import EpisodeReader
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.start import line_up
from marl_rail.sim.state import ARRIVED, NOT_STARTED, ON_RAILWAY, WAIT, State
from marl_rail.sim.tables import NEVER, TRAIN, Array, Record, extended

MAX_DISTANCES = 20_000_000


@inline
def steps_to_cover(engine: Record, length: int) -> int:
    """Return the steps in which a train covers a length at its top speed. `engine` has that speed as `top`."""
    return length if engine.top == 1 else int((length + engine.top - 1) // engine.top)  # dividing is slow


def destinations_of(railway: Railway) -> list[int]:
    """Return the point that each row of `distance` leads to."""
    if railway.random_starts:
        return list(railway.layout.ends)
    return sorted({train.destination for train in railway.trains} - {NONE})


@inline
def earliest_finish(rulebook: Rulebook, state: State) -> int:
    """Return a lower bound on the makespan: when the last train would leave if none held up another."""
    finish = state.clock[0].now
    for train in range(len(state.trains)):
        finish = max(finish, state.trains[train].due + rulebook.forecast_delay(state, train))
    return int(finish)


class RoutingTables(NamedTuple):
    starts: Array  # START: where random trains may be placed


class Routed(EventDriven):
    """The rules of all trains that choose their route. A kind that builds on this one may subclass them."""

    description = "trains that choose their route, such as env=station"

    def distance_to_goal(self, state: State, train: int, place: int, within: int) -> int:
        return int(self.distance[state.trains[train].destination, place])

    def min_stay(self, state: State, train: int) -> int:
        return int(self.places[state.trains[train].place].duration * self.services[train].pace)


class RoutingReader(EpisodeReader):
    """Reads episodes of trains that choose their routes."""

    tick_name = "tick"

    def max_moves(self) -> int:
        longest = min(len(self.rulebook.places), self.rulebook.distance[self.rulebook.distance < NEVER].max())
        return int(len(self.rulebook.services) * (50 + 4 * longest))


class Routing(Routed):
    """A train has one departure, from the railway, which is due when it would leave if it ran alone."""

    reader_class = RoutingReader
    train_row = extended(TRAIN, "checked_tick")  # when the mask last tested its moves
    distances_are_ticks = True
    safe_moves = witnessed_moves

    @classmethod
    def build(cls, railway: Railway) -> Self:
        tables = common_tables(railway)
        layout = railway.layout
        trains = railway.trains
        ends = destinations_of(railway)
        size = len(ends) * len(layout.places)
        require(
            size <= MAX_DISTANCES,
            f"{railway.name}: destinations times places are {size:,}, and the limit is {MAX_DISTANCES:,}",
        )
        distance = np.full((len(ends), len(layout.places)), NEVER)
        for row, lengths in zip(distance, distances(layout, ends), strict=True):
            row[list(lengths)] = list(lengths.values())
        for train, service in zip(trains, tables.services, strict=True):
            service["destination"] = NONE if train.destination == NONE else ends.index(train.destination)
            lost = train.origin != NONE and distance[service["destination"], train.origin] == NEVER
            require(not lost, f"{railway.name}: train {train.name} cannot reach its destination")
        starts = start_table(railway, distance) if railway.random_starts else np.zeros(0, START)
        longest = int(distance[distance < NEVER].max() + tables.places["duration"].max())
        running = longest * sum(train.pace for train in trains)
        moves = len(trains) * min(longest, len(layout.places))
        tables.rules["time_limit"] = time_limit(railway, 0, running, moves)
        tables.rules["witness_size"] = 32 + 24 * len(trains)
        tables.rules["own_scratch"] = VISITED_WORDS
        return cls(*tables._replace(distance=distance, goals=distance.argmin(1), own=RoutingTables(starts)))

    def place_trains(self, state: State, split: int) -> bool:
        if len(self.own.starts):
            return place_solvably(self, state, split)
        for train in range(len(state.trains)):
            line_up(self, state, train)
            state.trains[train].due = state.trains[train].ready + time_to_go(self, state, train)
        return True

    def actions_of(self, state: State, train: int) -> range:
        own = state.trains[train]
        if own.status == NOT_STARTED:
            entry = self.places[own.place].entry_action
            return range(entry, entry + 1)
        return actions_from(self, own.place)

    def target_of(self, state: State, train: int, action: int) -> int:
        own = state.trains[train]
        if own.status == NOT_STARTED:
            origin = int(self.services[train].origin)
            return origin if action == self.places[origin].entry_action else NONE
        return route_step(self, own.place, own.destination, action)

    def at_last_place(self, state: State, train: int) -> bool:
        own = state.trains[train]
        return bool(own.status == ON_RAILWAY and self.distance[own.destination, own.place] == 0)

    def shortest_move(self, state: State, train: int, moves: int) -> int:
        chosen = WAIT
        shortest = NEVER
        for action in range(1, self.rules[0].actions):
            if moves >> action & 1:
                time = time_via(self, state.trains[train].destination, self.target_of(state, train, action))
                if time < shortest:
                    chosen = action
                    shortest = time
        return chosen

    def next_waypoint(self, state: State, train: int) -> int:
        own = state.trains[train]
        return int(own.place) if own.status == NOT_STARTED else self.waypoint_after(state, train, own.place)

    def waypoint_after(self, state: State, train: int, waypoint: int) -> int:
        destination = state.trains[train].destination
        chosen = NONE
        shortest = NEVER
        if self.distance[destination, waypoint]:
            for action in actions_from(self, waypoint):
                successor = route_step(self, waypoint, destination, action)
                if successor != NONE and time_via(self, destination, successor) < shortest:
                    chosen = successor
                    shortest = time_via(self, destination, successor)
        return chosen

    def expected_way(self, state: State, request: WayRequest) -> int:
        """After its next move, a train is expected on its shortest route. Each place is a stretch."""
        train = request.train
        own = state.trains[train]
        pace = self.services[train].pace
        is_on_railway = own.status == ON_RAILWAY
        place = own.place
        entered = state.clock[0].now if is_on_railway else request.departs
        stretch = 0 if is_on_railway else 1
        count = 0
        while place != NONE and is_wanted(request, count, stretch, entered):
            stay = request.stays[count]
            stay.duration = pace * self.places[place].duration if stretch else 0
            left = entered + stay.duration if stretch else request.departs
            write_stay(self, state, stay, place, entered, left)
            stay.stretch = stretch
            stay.slack = own.due - left - pace * self.distance[own.destination, place]
            if stretch == 0 and request.action != WAIT:
                place = self.target_of(state, train, request.action)
            else:
                place = self.waypoint_after(state, train, place)
            entered = left
            stretch += 1
            count += 1
        return count

    def commit_to(self, state: State, train: int, action: int) -> bool:
        return find_witness(self, state, train, self.target_of(state, train, action), True)

    def before_safe_move(self, state: State, train: int, action: int) -> None:
        self.commit_to(state, train, action)

    def finish(self, state: State, train: int) -> bool:
        state.trains[train].delay = max(0, state.clock[0].now - state.trains[train].due)
        return True

    def forecast_delay(self, state: State, train: int) -> int:
        own = state.trains[train]
        if own.status == ARRIVED:
            return int(own.delay)
        return int(free_from(state, train) + time_to_go(self, state, train) - own.due)

    def shared_cost(self, state: State) -> int:
        """Return the lower bound on the makespan, since episodes are compared by that."""
        return earliest_finish(self, state)
