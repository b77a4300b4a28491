"""The rules once more in plain Python, tick by tick and with no care for speed. The kernel must agree with this."""

from functools import cache

from marl_rail.railway.model import NONE, WEST

OUTSIDE, GONE = "outside", "gone"


class Positions:
    """Where trains may go, without time. A position is OUTSIDE, GONE, a leg's number or a place."""

    def __init__(self, railway, destinations):
        self.railway, self.layout, self.destinations = railway, railway.layout, destinations
        self.reaches, self.solvable = cache(self.reaches), cache(self.solvable)

    def place(self, train, position):
        return self.railway.trains[train].itinerary[position].place if self.railway.kind != "routing" else position

    def resource(self, train, position):
        return None if position in (OUTSIDE, GONE) else self.layout.places[self.place(train, position)].resource

    def is_last(self, train, position):
        if position in (OUTSIDE, GONE):
            return False
        if self.railway.kind != "routing":
            return position == len(self.railway.trains[train].itinerary) - 1
        place = self.layout.places[position]
        return place.point == self.destinations[train] and set(place.successors) <= {NONE}

    def reaches(self, train, place):
        onward = [k for k in self.layout.places[place].successors if k != NONE]
        return self.is_last(train, place) or any(self.reaches(train, k) for k in onward)

    def moves(self, train, position):
        """Action -> next position."""
        if position == GONE or self.is_last(train, position):
            return {}
        if self.railway.kind != "routing":
            return {1: 0 if position == OUTSIDE else position + 1}
        if position == OUTSIDE:
            origin = self.railway.trains[train].origin
            return {1 + self.layout.places[origin].heading * self.layout.compass: origin}
        successors = enumerate(self.layout.places[position].successors, 1)
        return {action: k for action, k in successors if k != NONE and self.reaches(train, k)}

    def has_room(self, positions, train, target):
        wanted = self.resource(train, target)
        others = sum(self.resource(k, at) == wanted for k, at in enumerate(positions) if k != train)
        return others < self.layout.resources[wanted].tracks

    def solvable(self, positions):
        """Exhaustive search. Trains outside can wait until the railway is empty."""
        positions = tuple(GONE if at == OUTSIDE or self.is_last(k, at) else at for k, at in enumerate(positions))
        return set(positions) == {GONE} or any(
            self.solvable((*positions[:train], target, *positions[train + 1 :]))
            for train, at in enumerate(positions)
            for target in self.moves(train, at).values()
            if self.has_room(positions, train, target)
        )

    def deadlocked(self, positions):
        """The Banker's reduction."""
        left = [GONE if at == OUTSIDE else at for at in positions]
        for _ in left:
            for train, at in enumerate(left):
                if self.is_last(train, at) or any(
                    self.has_room(left, train, to) for to in self.moves(train, at).values()
                ):
                    left[train] = GONE
        return [train for train, at in enumerate(left) if at != GONE]


class Reference(Positions):
    """Starts from `placed`, a place for each train, or else from an empty railway."""

    def __init__(self, railway, destinations, placed=None):
        super().__init__(railway, destinations)
        count = len(railway.trains)
        self.at, self.track = [OUTSIDE] * count, [None] * count
        self.ready = [train.start for train in railway.trains]
        self.now = min(self.ready)
        self.free_at = [[self.now] * resource.tracks for resource in self.layout.resources]
        self.delays, self.outcome, self.berths = [], "running", cache(self.berths)
        for train, place in enumerate(placed or []):
            self._take(train, place)

    def free(self, resource):
        return [k for k, time in enumerate(self.free_at[resource]) if time <= self.now]

    def open_moves(self, train):
        own = self.resource(train, self.at[train])
        wanted = {action: self.resource(train, to) for action, to in self.moves(train, self.at[train]).items()}
        return [action for action, resource in wanted.items() if resource == own or self.free(resource)]

    def rank(self, train):
        at = self.at[train]
        room = 2 if at == OUTSIDE else min(2, len(self.free(self.resource(train, at))))
        return room, self.railway.trains[train].priority

    def first_of(self, trains):
        first = min(trains, key=self.rank)
        if self.railway.kind == "routing":
            return first
        legs = {k: self.moves(k, self.at[k])[1] for k in trains if self.rank(k) == self.rank(first)}
        rivals = [k for k, leg in legs.items() if self.resource(k, leg) == self.resource(first, legs[first])]
        return max(rivals, key=lambda k: len(self.railway.trains[k].itinerary) - legs[k])

    def berths(self, train, position):
        """The multi-track resource that the train holds or is bound for, and the one after it. None is the exit."""
        legs = () if position in (OUTSIDE, GONE) else range(position, len(self.railway.trains[train].itinerary))
        ahead = (self.resource(train, leg) for leg in legs)
        multi_track = (resource for resource in ahead if self.layout.resources[resource].tracks > 1)
        return next(multi_track, None), next(multi_track, None)

    def is_safe(self, train, action):
        """The mask for itineraries, on a line with no two single tracks in a row."""
        onward = {}
        for other, at in enumerate(self.at):
            berth, following = self.berths(other, self.moves(train, at)[action] if other == train else at)
            if berth is not None:
                onward.setdefault(berth, []).append(following)
        if any(len(booked) > self.layout.resources[berth].tracks for berth, booked in onward.items()):
            return False
        full = {berth for berth, booked in onward.items() if len(booked) == self.layout.resources[berth].tracks}
        while drained := {berth for berth in full if not full.issuperset(onward[berth])}:
            full -= drained
        return not full

    def play_safe(self):
        """The `safe` policy. Return the delay."""
        while turn := self.next_turn(self.is_safe):
            self.act(turn[0], 1, detect=False)
        return sum(self.delays) / len(self.delays)

    def next_turn(self, allowed=lambda train, action: True):
        """The next train with a choice and its moves, or None at the end."""
        while self.outcome == "running":
            due = [k for k, time in enumerate(self.ready) if time <= self.now and self.at[k] != GONE]
            for train in due:
                if self.is_last(train, self.at[train]):
                    self._depart(train, GONE)
            moves = {k: [action for action in self.open_moves(k) if allowed(k, action)] for k in due}
            if able := [k for k in due if moves[k]]:
                return self.first_of(able), moves[self.first_of(able)]
            if set(self.at) == {GONE}:
                self.outcome = "solved"
            else:
                self.now += 1
        return None

    def act(self, train, action, detect=True):
        if action not in self.open_moves(train):
            self.ready[train] = self.now + self.railway.rules.wait
            return
        target = self.moves(train, self.at[train])[action]
        self._depart(train, target)
        if self.railway.kind != "routing":
            leg = self.railway.trains[train].itinerary[target]
            self.ready[train] = max(self.now + leg.duration, self.now if leg.earliest is None else leg.earliest)
        else:
            self.ready[train] = self.now + self.layout.places[target].duration
        if detect and self.deadlocked(self.at):
            self.outcome = "deadlock"

    def _depart(self, train, target):
        at, plan = self.at[train], self.railway.trains[train]
        if at != OUTSIDE and plan.itinerary and plan.itinerary[at].due is not None:
            self.delays.append(max(0, self.now - plan.itinerary[at].due) / plan.priority)
        if self.resource(train, at) != self.resource(train, target):
            if at != OUTSIDE:
                self.free_at[self.resource(train, at)][self.track[train]] = self.now + self.railway.rules.headway
            if target != GONE:
                self._take(train, target)
        self.at[train] = target

    def _take(self, train, target):
        resource, westbound = (
            self.resource(train, target),
            self.layout.places[self.place(train, target)].direction == WEST,
        )
        self.at[train], self.track[train] = target, self.free(resource)[-1 if westbound else 0]
        self.free_at[resource][self.track[train]] = float("inf")
