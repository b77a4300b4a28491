"""The rulebook of signalled railways. docs/railways/signalled.md states the rules."""

from typing import Self

from marl_rail._compile.jit import inline
from marl_rail.errors import require
from marl_rail.kinds.displib.sim.expected_ways import stakes
from marl_rail.kinds.displib.sim.holding import operation_of
from marl_rail.kinds.displib.sim.records import open_own
from marl_rail.kinds.displib.sim.rulebook import Displib
from marl_rail.kinds.signalled.model import TrackLayout
from marl_rail.kinds.signalled.sim import expected_ways
from marl_rail.kinds.signalled.sim.reader import SignalReader
from marl_rail.kinds.signalled.sim.records import HALT, SET_ROUTE
from marl_rail.kinds.signalled.sim.tables import signalled_tables
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.rng import draw_delay, scramble
from marl_rail.sim.rulebook import require_only_rules
from marl_rail.sim.state import ON_RAILWAY, WAIT, State
from marl_rail.sim.tables import CLOCK, Record, extended

COMMON_RULES = (
    "reward",
    "wait",
    "patience",
    "time_limit",
    "shift",
    "deadlock_penalty",
    "long_halt_rate",
    "long_halt_max",
)
PHYSICAL_RULES = "setup", "release", "energy_weight"


@inline
def _is_held(rulebook: Displib, state: State, train: int, time: int) -> bool:
    """Tell whether a train that is running towards a signal has to stop there, if it gets its route at this time."""
    train_state = state.trains[train]
    is_moving = train_state.status == ON_RAILWAY and rulebook.own.operations[train_state.place].is_moving != 0
    return bool(is_moving and time > open_own(state).stay_ends[train])


class Signalled(Displib):
    """A train that does not get its next route when it asks comes to a stand, and then takes longer and more energy."""

    description = "a signalled railway"
    reader_class = SignalReader
    clock_row = extended(CLOCK, "long_halts")
    train_row = extended(Displib.train_row, "timing", "joules", "energy_cost", "unplanned_stops")
    timing_fields = ("timing",)
    keeps_its_place = True
    follows_track = True
    expected_way = expected_ways.expected_way
    forecast_delay = expected_ways.forecast_cost

    @classmethod
    def check(cls, railway: Railway) -> None:
        if isinstance(railway.problem.railway.infrastructure, TrackLayout):
            require_only_rules(railway, COMMON_RULES + PHYSICAL_RULES, "a signalled railway's")
            return
        require_only_rules(railway, COMMON_RULES, "a table of routes states its own times and no energy, so its")
        stated = sorted(railway.stated_rules.intersection(PHYSICAL_RULES))
        require(not stated, f"{railway.name}: a table of routes has no rules.{', rules.'.join(stated)}")

    @classmethod
    def build(cls, railway: Railway) -> Self:
        return cls(*signalled_tables(railway))

    # How long an operation takes, and what it costs

    def timing_of(self, progress: Record) -> int:
        return int(progress.timing)

    def keep_timing(self, progress: Record, timing: int) -> None:
        progress.timing = timing

    def first_timing(self, train: int) -> int:
        return int(self.services[train].timing)

    def timing_after(self, timing: int, previous: int, operation: int, is_held: bool) -> int:
        if self.own.operations[operation].role != SET_ROUTE:
            return timing
        onward = self.own.onward[self.own.timings[timing].first_onward + self.own.operations[operation].way]
        runs_on = self.own.operations[previous].is_moving and not is_held
        return int(onward.at_once if runs_on else onward.if_held)

    def duration_of(self, operation: int, timing: int) -> int:
        row = self.own.operations[operation]
        return int(row.duration + row.is_timed * self.own.timings[timing].extra_seconds)

    def release_of(self, use: int, timing: int) -> int:
        row = self.own.uses[use]
        operation = self.own.operations[row.operation]
        if operation.role != SET_ROUTE:
            return int(row.release)
        slot = min(use - operation.first_use, self.own.timings[timing].releases)
        return int(row.release + self.own.extra_releases[self.own.timings[timing].first_release + slot])

    def stopping_time(self, operation: int, timing: int) -> int:
        return int(self.own.operations[operation].is_moving * self.own.timings[timing].braking)

    def running_cost(self, operation: int, timing: int) -> int:
        return int(self.own.timings[timing].energy_cost) if self.own.operations[operation].role == SET_ROUTE else 0

    def next_start(self, state: State, train: int, time: int) -> int:
        if not _is_held(self, state, train, max(time, state.clock[0].now)):
            return time
        stands_at = open_own(state).stay_ends[train] + self.own.timings[state.trains[train].timing].braking
        return int(max(time, stands_at))

    def begin_operation(self, state: State, train: int, operation: int) -> int:
        train_state = state.trains[train]
        clock = state.clock[0]
        row = self.own.operations[operation]
        if row.role == SET_ROUTE:
            is_held = _is_held(self, state, train, clock.now)
            train_state.timing = self.timing_after(train_state.timing, train_state.place, operation, is_held)
            timing = self.own.timings[train_state.timing]
            train_state.unplanned_stops += is_held
            train_state.joules += timing.joules
            train_state.energy_cost += timing.energy_cost
            train_state.delay += timing.energy_cost
        if row.role != HALT:
            return self.duration_of(operation, train_state.timing)
        key = scramble(scramble(clock.seed, train), row.stands)
        seconds = draw_delay(key, self.rules[0].long_halt_rate, 1, self.rules[0].long_halt_max)
        clock.long_halts += seconds > 0
        return seconds

    def takes_nothing(self, operation: int) -> bool:
        return bool(self.own.operations[operation].is_unasked)

    def is_awaited(self, operation: int) -> bool:
        return bool(self.own.operations[operation].is_awaited)

    def disturbances(self, state: State) -> int:
        return int(state.clock[0].long_halts)

    def pin(self, state: State, train: int, operation: Record, service: Record) -> None:
        now = state.clock[0].now
        service.timing = state.trains[train].timing
        operation.is_timed = False
        if _is_held(self, state, train, now):
            operation.is_moving = False
            operation.duration = self.next_start(state, train, now) - now

    # Its way

    def shortest_move(self, state: State, train: int, moves: int) -> int:
        """The ways on from each operation are listed fastest first."""
        for action in self.actions_of(state, train):
            if moves >> action & 1:
                return action
        return WAIT

    def waypoint_after(self, state: State, train: int, waypoint: int) -> int:
        """Each route on the fastest way is a waypoint."""
        while self.own.operations[waypoint].ways:
            waypoint = int(self.successors[waypoint, 1])
            if self.own.operations[waypoint].role == SET_ROUTE:
                return waypoint
        return NONE

    def stopping_loss(self, state: State, train: int) -> int:
        train_state = state.trains[train]
        is_moving = train_state.status == ON_RAILWAY and self.own.operations[train_state.place].is_moving != 0
        if not is_moving or _is_held(self, state, train, state.clock[0].now):
            return 0
        timing = self.own.timings[train_state.timing]
        onward = self.own.onward[timing.first_onward]
        slower = self.own.timings[onward.if_held].extra_seconds - self.own.timings[onward.at_once].extra_seconds
        return int(timing.braking + slower)

    def stakes(self, state: State, train: int) -> tuple[float, int, int]:
        here = operation_of(state, train)
        row = self.own.operations[self.services[train].origin if here == NONE else here]
        return float(row.weight), int(row.departures_left), stakes(self, state, train)[2]

    def undisturbed(self) -> Self:
        undisturbed = super().undisturbed()
        undisturbed.rules["long_halt_rate"] = 0
        return undisturbed
