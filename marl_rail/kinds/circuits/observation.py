"""On circuits, the dispatcher sees the meet that it must decide, and where every train is in its cycle."""

from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box

from marl_rail._compile.jit import inline
from marl_rail.errors import require
from marl_rail.kinds.circuits.sim.rulebook import Circuits
from marl_rail.observations.base import Observation, blank, row_kernel
from marl_rail.observations.names import group, prefixed
from marl_rail.observations.registry import register_observation
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.registry import require_rulebook
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.snapshot import NO_SCRATCH
from marl_rail.sim.state import NOT_STARTED, State
from marl_rail.sim.tables import Array

SEGMENT = 0  # the place in dispute, as a number
OWN, RIVAL = 1, 7  # each is followed by the six figures below
CIRCUIT, POSITION, WAIT, GAP_AHEAD, GAP_BEHIND, WAITED = range(6)
TRAINS = 13  # from here: each train's position, circuit after circuit and in order; then whether each is waiting
HOUR = 60

MEET_MEANINGS = {
    "circuit": "The number of the train's circuit. WHO is `own` for the train that decides, or `rival`",
    "position": "The share of its cycle that it has behind it",
    "wait": "How long it would wait if it gave way",
    "gap_ahead": "The share of a cycle up to the next train of its circuit",
    "gap_behind": "The share of a cycle back to the train of its circuit that follows it",
    "waited": "How long it has waited",
}
OTHER_MEANINGS = {
    "segment": "The number of the place that both trains want",
    "position.train_N": "The position of every train, circuit by circuit, and with the farthest first",
    "is_waiting.train_N": "Whether that train is waiting",
}


class MeetObservation(Observation):
    """A position is the share of its cycle that a train has behind it, less any wait that is already certain.

    An open circuit's cycle begins with the wait for its departure. `fleet` and `places` only check a checkpoint's fit.
    """

    has_picture = False
    feature_meanings = prefixed("WHO", MEET_MEANINGS) | OTHER_MEANINGS
    option_meanings: ClassVar = {
        "fleet": "The trains of each circuit. A checkpoint stores this, so that it refuses other circuits",
        "places": "The number of places, which a checkpoint stores likewise",
    }

    def __init__(self, railway: Railway, fleet: list[int] | None = None, places: int | None = None) -> None:
        require_rulebook(railway, (Circuits,), "obs=meet")
        super().__init__(railway)
        circuits = railway.operations.circuits
        self.fleet = [circuit.trains for circuit in circuits]
        self.places = len(railway.layout.places)
        fits = (fleet or self.fleet, places or self.places) == (self.fleet, self.places)
        require(fits, f"it was trained on other circuits, with {fleet} trains; {railway.name} has {self.fleet}")
        high = np.ones(TRAINS + 2 * len(railway.trains), np.float32)
        high[[SEGMENT, OWN + CIRCUIT, RIVAL + CIRCUIT]] = self.places, len(circuits), len(circuits)
        self.space = Box(0, high)
        # Ticks from the start of the cycle to the end of each leg, and the cycle's length, for each train.
        self.leads = np.array(
            [circuits[train.own.circuit].frequency * circuits[train.own.circuit].trains for train in railway.trains]
        )
        ends = [
            lead + np.cumsum([leg.duration for leg in train.itinerary])
            for lead, train in zip(self.leads, railway.trains, strict=True)
        ]
        self.ends = np.concatenate(ends)
        self.numbers = np.array([train.own.circuit for train in railway.trains])

    def fixed_options(self) -> dict[str, Any]:
        return {"fleet": self.fleet, "places": self.places}

    def feature_names(self) -> list[str]:
        trains = [f"train_{k}" for k in range(len(self.railway.trains))]
        meet = ["segment", *group("own", MEET_MEANINGS), *group("rival", MEET_MEANINGS)]
        return meet + group("position", trains) + group("is_waiting", trains)

    def fill(self, memory: Array, episodes: Array, trains: Array, out: Array) -> None:
        _fill(self.rulebook, memory, NO_SCRATCH, episodes, trains, out, (self.ends, self.leads, self.numbers))


@inline
def _position(rulebook: Rulebook, state: State, train: int, ends: Array, leads: Array) -> float:
    """Return the share of its cycle that the train has behind it."""
    train_state = state.trains[train]
    stay_ends = leads[train] if train_state.status == NOT_STARTED else ends[train_state.leg]
    done = stay_ends - max(0, train_state.ready - state.clock[0].now)
    share = done / ends[rulebook.services[train].last_leg]
    return float(max(0, share) if leads[train] else share % 1)


@inline
def _describe(rulebook: Rulebook, state: State, train: int, wait: int, ends: Array, leads: Array, out: Array) -> None:
    """Describe one train of a meet, which would lose `wait` ticks by giving way."""
    position = _position(rulebook, state, train, ends, leads)
    waited = max(0, state.clock[0].now - state.trains[train].ready)
    out[POSITION] = position
    out[WAIT] = wait / (wait + HOUR)
    out[WAITED] = waited / (waited + HOUR)
    out[GAP_AHEAD] = out[GAP_BEHIND] = 1
    for other in range(len(state.trains)):
        if other != train and rulebook.services[other].lead == rulebook.services[train].lead:
            ahead = (_position(rulebook, state, other, ends, leads) - position) % 1
            out[GAP_AHEAD] = min(out[GAP_AHEAD], ahead)
            out[GAP_BEHIND] = min(out[GAP_BEHIND], 1 - ahead)


@inline
def _describe_meet(rulebook: Rulebook, state: State, ends: Array, leads: Array, numbers: Array, row: Array) -> None:
    """Describe the segment in dispute, the train whose turn it is, and its rival."""
    clock = state.clock[0]
    own_leg = rulebook.legs[rulebook.legs[state.trains[clock.turn].leg].next]
    rival_leg = rulebook.legs[clock.rival_leg]
    row[SEGMENT] = own_leg.place
    row[OWN + CIRCUIT] = numbers[clock.turn]
    row[RIVAL + CIRCUIT] = numbers[clock.rival]
    own_wait = clock.rival_at + rival_leg.duration - clock.now
    rival_wait = max(0, clock.now + own_leg.duration - clock.rival_at)
    _describe(rulebook, state, clock.turn, own_wait, ends, leads, row[OWN:])
    _describe(rulebook, state, clock.rival, rival_wait, ends, leads, row[RIVAL:])


@inline
def _list_trains(rulebook: Rulebook, state: State, ends: Array, leads: Array, row: Array) -> None:
    """Write each train's position and whether it waits, sorted within each circuit with the farthest first."""
    count = len(rulebook.services)
    positions = row[TRAINS : TRAINS + count]
    waiting = row[TRAINS + count :]
    for train in range(count):
        position = _position(rulebook, state, train, ends, leads)
        slot = train
        while slot > rulebook.services[train].lead and positions[slot - 1] < position:
            positions[slot] = positions[slot - 1]
            waiting[slot] = waiting[slot - 1]
            slot -= 1
        positions[slot] = position
        waiting[slot] = state.trains[train].ready < state.clock[0].now


@inline
def _write_meet(
    rulebook: Rulebook, state: State, train: int, out: Array, ends: Array, leads: Array, numbers: Array
) -> None:
    """Write the meet, if the train must decide one, and the positions of all trains."""
    clock = state.clock[0]
    blank(out)
    if train == clock.turn and clock.rival != NONE:
        _describe_meet(rulebook, state, ends, leads, numbers, out)
    _list_trains(rulebook, state, ends, leads, out)


_fill = row_kernel(_write_meet)
register_observation("meet", MeetObservation)
