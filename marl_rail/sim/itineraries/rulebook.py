"""On timetables and circuits alike, each train follows its legs, and only decides when to go."""

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.railway.model import NONE, Layout, Railway, Train
from marl_rail.sim.building import common_tables
from marl_rail.sim.events.step import EventDriven
from marl_rail.sim.events.track import next_leg
from marl_rail.sim.forecast import lateness, through_leg
from marl_rail.sim.itineraries.bookings import book, in_run, is_single, keeps_berths_safe
from marl_rail.sim.precedence.ways import WayRequest, is_wanted, write_stay
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import GO, ON_RAILWAY, WAIT, State
from marl_rail.sim.tables import LEG, NEVER, Record, Tables


@inline
def _write_leg(rulebook: Rulebook, state: State, stay: Record, train: int, leg: int, entered: int, stretch: int) -> int:
    """Write the train's expected stay in a leg, and return when it leaves. It has made its stay in stretch 0."""
    row = rulebook.legs[leg]
    left = through_leg(rulebook, state, train, leg, entered) if stretch else entered
    write_stay(rulebook, state, stay, row.place, entered, left)
    stay.stretch = stretch
    stay.duration = row.duration if stretch else 0
    stay.slack = NEVER if row.due == NEVER else row.due + state.trains[train].shift - entered - stay.duration
    return left


class Itineraries(EventDriven):
    """Rules under which a train has one way on, and its waypoints are its legs."""

    next_waypoint = next_leg

    def actions_of(self, state: State, train: int) -> range:
        return range(GO, GO + 1)

    def target_of(self, state: State, train: int, action: int) -> int:
        leg = next_leg(self, state, train)
        return NONE if leg == NONE else self.place_at(leg)

    def at_last_place(self, state: State, train: int) -> bool:
        train_state = state.trains[train]
        return bool(train_state.status == ON_RAILWAY and self.legs[train_state.leg].next == NONE)

    def shortest_move(self, state: State, train: int, moves: int) -> int:
        return GO if moves else WAIT

    def waypoint_after(self, state: State, train: int, waypoint: int) -> int:
        return int(self.legs[waypoint].next)

    def place_at(self, waypoint: int) -> int:
        return int(self.legs[waypoint].place)

    def distance_to_goal(self, state: State, train: int, place: int, within: int) -> int:
        """Count the legs that are left, up to the end of this round of a circuit."""
        service = self.services[train]
        leg = service.first_leg if state.trains[train].leg == NONE else state.trains[train].leg
        for _ in range(min(within, 1 + service.last_leg - service.first_leg)):
            if self.legs[leg].place == place:
                return int(service.last_leg - leg)
            leg = self.legs[leg].next
            if leg == NONE:
                break
        return NEVER

    def expected_way(self, state: State, request: WayRequest) -> int:
        """Each leg is a stretch, except that a run of single track is one."""
        train = request.train
        count = 0
        if state.trains[train].status == ON_RAILWAY:
            _write_leg(self, state, request.stays[0], train, state.trains[train].leg, request.departs, 0)
            request.stays[0].entered = state.clock[0].now
            count = 1
        leg = next_leg(self, state, train)
        entered = request.departs
        stretch = 1
        while leg != NONE and is_wanted(request, count, stretch, entered):
            entered = _write_leg(self, state, request.stays[count], train, leg, entered, stretch)
            count += 1
            following = self.legs[leg].next
            if following != NONE and not (is_single(self, leg) and is_single(self, following)):
                stretch += 1
            leg = following
        return count

    def safe_moves(self, state: State, train: int, moves: int) -> int:
        return moves if keeps_berths_safe(self, state, train) else 0

    def wanted_track(self, state: State, train: int) -> int:
        return int(self.legs[next_leg(self, state, train)].track)

    def move_on(self, state: State, train: int) -> None:
        train_state = state.trains[train]
        clock = state.clock[0]
        leg = next_leg(self, state, train)
        if not in_run(self, state, train):
            train_state.ticket = clock.moves
        self.end_leg(state, train, self.legs[leg].berth)
        train_state.leg = leg
        if len(state.journal):
            state.journal[leg].entered = clock.now
            state.journal[leg].track = train_state.track - self.resources[self.legs[leg].resource].first_track

    def end_leg(self, state: State, train: int, next_berth: int) -> None:
        """Charge the train for leaving its present leg now, and move its booking to `next_berth`."""
        train_state = state.trains[train]
        now = state.clock[0].now
        book(state, train, next_berth)
        if train_state.leg != NONE:
            train_state.delay += lateness(self, state, train, train_state.leg, now)
            if len(state.journal):
                state.journal[train_state.leg].left = now

    def min_stay(self, state: State, train: int) -> int:
        return int(self.legs[state.trains[train].leg].duration)


def itinerary_tables(railway: Railway) -> Tables:
    """Return the tables with all trains' legs. Each train is a destination of its own."""
    tables = common_tables(railway)
    trains = railway.trains
    services = tables.services
    counts = np.array([len(train.itinerary) for train in trains])
    services["first_leg"] = np.cumsum(counts) - counts
    services["last_leg"] = np.cumsum(counts) - 1
    firsts = zip(trains, services["first_leg"], strict=True)
    legs = np.array([row for train, first in firsts for row in _legs(railway.layout, train, first)], LEG)
    services["origin"] = legs["place"][services["first_leg"]]
    services["destination"] = np.arange(len(trains))
    single = legs["berth"] != legs["resource"]
    tables.rules["long_runs"] = np.any(single & (legs["next"] != NONE) & single[legs["next"]])
    return tables._replace(legs=legs, goals=legs["place"][services["last_leg"]])


def _legs(layout: Layout, train: Train, first: int) -> list[tuple[int, ...]]:
    """Return a LEG row for each leg of the train, numbered from `first`."""
    count = len(train.itinerary)
    rows: list[tuple[int, ...]] = [()] * count
    berth = NONE
    onward = NONE
    # A circuit is walked three times, so that its last legs know the two berths after them.
    laps = 3 if train.repeats else 1
    for index in list(reversed(range(count))) * laps:
        leg = train.itinerary[index]
        resource = layout.places[leg.place].resource
        if layout.resources[resource].is_berth and resource != berth:
            onward = berth
            berth = resource
        following = first + (index + 1) % count if train.repeats or index + 1 < count else NONE
        previous = first + (index - 1) % count if train.repeats or index else NONE
        earliest = -NEVER if leg.earliest is None else leg.earliest
        due = NEVER if leg.due is None else leg.due
        rows[index] = (leg.place, resource, leg.duration, earliest, due, following, previous, leg.track, berth, onward)
    return rows
