"""On freight circuits trains run round and round, only a meet is a decision, and the cost is all waiting.

In a meet, an opposing train will want the single-track segment before the one that is ready has cleared it.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from marl_rail._compile.jit import inline
from marl_rail.errors import require
from marl_rail.kinds.circuits.freight_plan import Duty
from marl_rail.kinds.circuits.rules import CircuitRules
from marl_rail.kinds.circuits.sim.starts import place_on_circuits, take_up_duty
from marl_rail.kinds.circuits.sim.times import (
    begin_duty,
    claim_departure,
    clock_time,
    drawn_duration,
    slack_at_terminal,
    working_time,
)
from marl_rail.railway.model import MINUTES_A_DAY, NONE, Railway
from marl_rail.sim.events.rules import ASK_POLICY, HOLD_BACK, LET_GO
from marl_rail.sim.events.track import next_leg
from marl_rail.sim.events.wake_ups import wake_at
from marl_rail.sim.forecast import rival_claim
from marl_rail.sim.itineraries.bookings import can_go_now
from marl_rail.sim.itineraries.rulebook import Itineraries, itinerary_tables
from marl_rail.sim.reader import EpisodeReader, Result
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.state import NOT_STARTED, TIMED_OUT, State
from marl_rail.sim.tables import CLOCK, NEVER, THOUSAND, TRAIN, USAGE, Array, extended, record, with_columns

DUTY = record(*Duty._fields)  # `spread` is in thousandths


@inline
def _find_rival(rulebook: Rulebook, state: State, leg: int) -> None:
    """Set the clock's `rival` to the first opposing train of the highest priority that wants the segment `leg`."""
    clock = state.clock[0]
    train_state = state.trains[clock.turn]
    segment = rulebook.legs[leg]
    cleared = clock.now + rulebook.legs[leg].duration + train_state.owed
    for train in range(len(state.trains)):
        rival_leg, time = rival_claim(rulebook, state, train, segment.resource, cleared, NEVER)
        if train == clock.turn or rival_leg == NONE or rulebook.legs[rival_leg].place == segment.place:
            continue
        # Nobody waits for a train that is itself held up, or that needs the waiting train's own track.
        needs_our_track = rulebook.legs[rival_leg].berth == train_state.berth != NONE
        if needs_our_track and state.usage[train_state.berth].booked >= rulebook.resources[train_state.berth].tracks:
            continue
        if state.trains[train].ready <= clock.now and not can_go_now(rulebook, state, train):
            continue
        rank = (-rulebook.own.duties[rival_leg].favoured, time)
        if clock.rival == NONE or rank < (-rulebook.own.duties[clock.rival_leg].favoured, clock.rival_at):
            clock.rival = train
            clock.rival_leg = rival_leg
            clock.rival_at = time


@inline
def settle_meet(rulebook: Rulebook, state: State) -> int:
    """Return the ruling on the train whose turn it is, and leave its rival, or NONE, in the clock."""
    clock = state.clock[0]
    train_state = state.trains[clock.turn]
    leg = next_leg(rulebook, state, clock.turn)
    clock.rival = NONE
    if not rulebook.own.duties[leg].contested:
        return LET_GO
    _find_rival(rulebook, state, leg)
    if clock.rival == NONE or rulebook.own.duties[clock.rival_leg].favoured < rulebook.own.duties[leg].favoured:
        return LET_GO
    if rulebook.own.duties[clock.rival_leg].favoured == rulebook.own.duties[leg].favoured:
        return ASK_POLICY
    # Priority holds a train up once at a station. Or a stream of favoured trains could do so for ever.
    return HOLD_BACK if train_state.ready == clock.now else LET_GO


class CircuitTables(NamedTuple):
    """The tables that only circuits have."""

    duties: Array  # DUTY, one for each leg


class CircuitsReader(EpisodeReader):
    """Reads episodes on circuits, whose clock leaves out the crew changes."""

    def why_no_start(self) -> str:
        if (self.rulebook.services["start_leg"] != NONE).any():
            return "from the given positions, trains would wait for each other for ever"
        return super().why_no_start()

    def judged(self, result: Result, forecasts: Array, memory: Array) -> Result:
        waited = float(forecasts.sum())
        days = max(1, int(self.clock_time(result.steps))) / MINUTES_A_DAY
        outcome = "solved" if result.outcome == "timed_out" else result.outcome
        return Result(outcome, result.steps, waited / len(forecasts), result.deadlocked, (), (), None, waited / days)

    def share_done(self, state: State) -> float:
        return float((state.clock["now"][0] + 1) / state.clock["ends_at"][0])

    def clock_time(self, ticks: Any) -> Any:
        return clock_time(self.rulebook.rules[0], ticks)

    def max_moves(self) -> int:
        services = self.rulebook.services
        spread = 2 if self.rulebook.own.duties["spread"].any() else 1
        cycles = 3 + spread * self.rulebook.rules[0]["minutes"] // np.add.reduceat(
            self.rulebook.legs["duration"], services["first_leg"]
        )
        return int(((services["last_leg"] - services["first_leg"] + 2) * cycles).sum())


class Circuits(Itineraries):
    """Queues trains at terminals, settles meets by priority, and asks about those between equals."""

    description = "circuits, such as env=circuits"
    success = TIMED_OUT  # they have no end, so running for the whole time is success
    always_masked = True
    in_turn_only = True
    may_stall = False
    reader_class = CircuitsReader
    # The meet that is to be decided: the opposing train, its leg on the segment, and when it gets there.
    clock_row = extended(CLOCK, "rival", "rival_leg", "rival_at")
    # The switch time that its next leg takes longer. The lead train of an open circuit also counts the departures.
    train_row = extended(TRAIN, "owed", "departures")
    usage_row = extended(USAGE, "blocked_until")  # of a terminal
    ruling = settle_meet
    drawn_stay = drawn_duration

    @classmethod
    def check(cls, railway: Railway) -> None:
        plain = railway.rules.reward != "paper" and not railway.rules.shift
        require(plain, f"{railway.name}: circuits take no rules.shift, and not the paper reward")

    @classmethod
    def build(cls, railway: Railway) -> Self:
        tables = itinerary_tables(railway)
        rules = railway.rules.as_type(CircuitRules)
        tables.rules["time_limit"] = rules.time_limit or NEVER // 2
        crews = {name: getattr(rules, name) for name in ("crew_first", "crew_every", "crew_minutes")}
        own_rules = with_columns(tables.rules, **crews, minutes=rules.days * MINUTES_A_DAY)
        services = _services(railway, tables.services)
        return cls(*tables._replace(rules=own_rules, services=services, own=CircuitTables(_duties(railway))))

    def place_trains(self, state: State, split: int) -> bool:
        if not place_on_circuits(self, state):
            return False
        for train in range(len(state.trains)):
            take_up_duty(self, state, train)
        return True

    def period(self, first_wake_up: int) -> tuple[int, int]:
        rules = self.rules[0]
        return 0, min(rules.time_limit, working_time(rules, rules.minutes))

    def rank(self, state: State, train: int) -> tuple[int, int]:
        """Rank arrivals first, then by operator priority, then by the longest wait."""
        leg = next_leg(self, state, train)
        arrives = self.resources[self.legs[leg].resource].is_station
        precedence = -2 if arrives else 0
        return precedence - self.own.duties[leg].favoured, state.trains[train].ready

    def hold(self, state: State, train: int) -> None:
        wake_at(state, train, state.clock[0].rival_at + 1)  # by then the rival has the segment, or has been held up

    def is_standstill(self, next_event: int) -> bool:
        return next_event == NEVER

    def begin_stay(self, state: State, train: int, stay: int) -> int:
        return begin_duty(self, state, train, stay) + stay

    def finish(self, state: State, train: int) -> bool:
        """Have the train come back for another departure. Only the trains of open circuits leave at all."""
        train_state = state.trains[train]
        self.end_leg(state, train, NONE)
        train_state.status = NOT_STARTED
        train_state.leg = NONE
        train_state.place = self.services[train].origin
        train_state.ready = claim_departure(self, state, train)
        wake_at(state, train, train_state.ready)
        return False

    def forecast_delay(self, state: State, train: int) -> int:
        """Return the train's waiting so far."""
        train_state = state.trains[train]
        return int(train_state.delay + max(0, state.clock[0].now - train_state.ready))

    def stakes(self, state: State, train: int) -> tuple[float, int, int]:
        """Each minute of waiting counts once. A train has slack if its next terminal will be busy when it comes."""
        return 1.0, 1, slack_at_terminal(self, state, train)

    def cut_short(self, state: State, tick: int) -> None:
        """End the episode at that very tick, since meets are far apart and all rollouts must cover the same time."""
        state.clock[0].ends_at = min(state.clock[0].ends_at, tick)


def _services(railway: Railway, services: Array) -> Array:
    """Return the services with the columns of circuits. `lead` is the first train of the same circuit."""
    numbers = [train.own.circuit for train in railway.trains]
    circuits = [railway.operations.circuits[number] for number in numbers]
    start_legs = np.array([train.own.start_leg for train in railway.trains])
    return with_columns(
        services,
        frequency=[circuit.frequency for circuit in circuits],
        first_departure=[circuit.first for circuit in circuits],
        start_leg=np.where(start_legs == NONE, NONE, services["first_leg"] + start_legs),
        lead=[numbers.index(number) for number in numbers],
    )


def _duties(railway: Railway) -> Array:
    """Return a DUTY row for each leg."""
    duties = [leg.own for train in railway.trains for leg in train.itinerary]
    return np.array([(round(THOUSAND * duty.spread), *duty[1:]) for duty in duties], DUTY)
