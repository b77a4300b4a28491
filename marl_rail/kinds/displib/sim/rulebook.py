"""DISPLIB's rulebook. docs/railways/displib.md states the rules."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from marl_rail._compile.jit import inner
from marl_rail.kinds.displib.sim import expected_ways, step
from marl_rail.kinds.displib.sim.clearing import begin_without_witnesses, is_safe
from marl_rail.kinds.displib.sim.credit import judge_decisions
from marl_rail.kinds.displib.sim.holding import is_stuck, operation_of
from marl_rail.kinds.displib.sim.known_delays import forget_delays_to_come
from marl_rail.kinds.displib.sim.operations import earliest_start, min_charge, way_on, ways_from
from marl_rail.kinds.displib.sim.tables import problem_tables
from marl_rail.kinds.displib.sim.timings import OperationRules
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.forecast import free_from
from marl_rail.sim.reader import EpisodeReader, Result, stays_from_log
from marl_rail.sim.rng import draw
from marl_rail.sim.rulebook import hold_until, require_only_rules
from marl_rail.sim.snapshot import NO_SCRATCH
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, WAIT, State, state_words
from marl_rail.sim.tables import NEVER, TRAIN, Array, extended

RULES = "reward", "wait", "patience", "shift", "deadlock_penalty", "routine_rate"  # all that a user may set


@inner
def _slack(rulebook: OperationRules, state: State, train: int) -> int:
    """Return the seconds that the train can still lose without a charge."""
    return rulebook.stakes(state, train)[2]


class ProblemReader(EpisodeReader):
    """Reads episodes on a DISPLIB problem, in which a train may hold several resources at once."""

    tick_name = "second"
    own_figures: ClassVar[tuple[str, ...]] = ("objective",)

    def judged(self, result: Result, forecasts: Array, memory: Array) -> Result:
        return replace(result, objective=int(forecasts.sum()))

    def missed_bound(self, state: State) -> str | None:
        for train in np.flatnonzero(state.trains["status"] != ARRIVED).tolist():
            train_state = state.trains[train]
            first = self.rulebook.services["origin"][train]
            has_started = train_state["status"] == ON_RAILWAY
            ways = self.rulebook.successors[train_state["place"]] if has_started else np.array([first])
            way = max(ways[ways != NONE], key=self.rulebook.own.operations["latest"].__getitem__)
            latest = self.rulebook.own.operations["latest"][way]
            if latest < state.clock["now"][0]:
                return f"train {train} cannot start operation {way - first} by its start_ub of {latest}"
        return None

    def share_done(self, state: State) -> float:
        to_go = self.rulebook.own.operations["to_go"]
        return float(1 - to_go[state.trains["place"]].sum() / (1 + to_go[self.rulebook.services["origin"]].sum()))

    def disturbances_to_come(self, state: State) -> float:
        """Return how often trains can still be expected to lose time after they have set off."""
        return 0.0

    def cost_of(self, total: float) -> float:
        """Return the value of the kind's measure, for a sum of what the trains are charged."""
        return total

    def resources_of(self, place: int) -> list[int]:
        first, end = self.rulebook.own.operations[["first_use", "end_use"]][place].item()
        return list(map(int, self.rulebook.own.uses["resource"][first:end]))

    def max_moves(self) -> int:
        return len(self.rulebook.own.operations)

    def stays(self, state: State) -> Array:
        """Return a stay for each resource of each operation."""
        stays = stays_from_log(self.rulebook, state)
        operations = self.rulebook.own.operations[stays["place"]]
        counts = operations["end_use"] - operations["first_use"]
        uses = np.repeat(operations["end_use"] - np.cumsum(counts), counts) + np.arange(counts.sum())
        stays = np.repeat(stays, counts)
        stays["resource"] = self.rulebook.own.uses["resource"][uses]
        return stays


class Displib(OperationRules):
    """A train's place is its operation, and its delay is what the problem's objective charges it."""

    description = "a DISPLIB problem"
    reader_class = ProblemReader
    train_row = extended(TRAIN, "gave_way")  # when it first chose to wait in its present operation, or NEVER
    mask_needs_history = True
    recovery_attempts = 3  # each takes seconds on a large problem
    take_turn = step.take_turn
    is_deadlocked = is_stuck
    expected_way = expected_ways.expected_way
    stakes = expected_ways.stakes
    known_ready = expected_ways.known_ready
    counterfactual_credits = judge_decisions

    @classmethod
    def check(cls, railway: Railway) -> None:
        require_only_rules(railway, RULES, "DISPLIB's")

    @classmethod
    def build(cls, railway: Railway) -> Self:
        return cls(*problem_tables(railway))

    def place_trains(self, state: State, split: int) -> bool:
        begin_without_witnesses(state)
        for resource in range(len(state.tracks)):
            state.own[resource] = NONE
        for train in range(len(state.trains)):
            train_state = state.trains[train]
            service = self.services[train]
            train_state.place = service.origin
            train_state.track = NONE
            train_state.ready = service.start
            train_state.gave_way = NEVER
            self.keep_timing(train_state, self.first_timing(train))
            train_state.shift = draw(state.clock[0], self.rules[0].shift + 1)
        return True

    def advance(self, state: State) -> None:
        """Run to the first choice, even a routine one. Otherwise an episode could be over before a batch sees it."""
        step.advance(self, state, 0, False)

    @inner
    def allowed_moves(self, state: State, train: int) -> int:
        moves = step.open_moves(self, state, train)[0]
        return self.safe_moves(state, train, moves) if moves and state.clock[0].safety else moves

    def actions_of(self, state: State, train: int) -> range:
        return ways_from(self, operation_of(state, train))

    def target_of(self, state: State, train: int, action: int) -> int:
        return way_on(self, train, operation_of(state, train), action)

    @inner
    def shortest_move(self, state: State, train: int, moves: int) -> int:
        """Return the cheapest way for the train itself, and of those the one that leaves it most time."""
        chosen = WAIT
        best = (1 << 62, 0)
        for action in self.actions_of(state, train):
            if moves >> action & 1:
                way = self.own.operations[self.target_of(state, train, action)]
                rank = (min_charge(way, state.clock[0].now), -way.knee)
                if rank < best:
                    chosen = action
                    best = rank
        return chosen

    def next_waypoint(self, state: State, train: int) -> int:
        """Take each operation's first successor for the planned way."""
        operation = operation_of(state, train)
        return int(self.services[train].origin) if operation == NONE else self.waypoint_after(state, train, operation)

    def waypoint_after(self, state: State, train: int, waypoint: int) -> int:
        return int(self.successors[waypoint, 1]) if self.own.operations[waypoint].ways else NONE

    def distance_to_goal(self, state: State, train: int, place: int, within: int) -> int:
        """Count the operations on the longest way from one of the train's own."""
        operation = self.own.operations[place]
        return int(operation.to_go) if operation.train == train else NEVER

    @inner
    def safe_moves(self, state: State, train: int, moves: int) -> int:
        for action in self.actions_of(state, train):
            if moves >> action & 1 and not is_safe(self, state, train, self.target_of(state, train, action)):
                moves &= ~(1 << action)
        return moves

    def hold(self, state: State, train: int) -> None:
        hold_until(self, state, train, step.deadline_of(self, state, train))

    def wait_limit(self, state: State, train: int) -> int:
        rules = self.rules[0]
        out_of_patience = state.trains[train].ready + rules.patience
        # While other trains run, it may also wait for as long as that costs it nothing.
        free_wait_ends = min(
            state.clock[0].now + _slack(self, state, train), state.clock[0].busy_until + rules.patience
        )
        last_way_closes = step.open_moves(self, state, train)[2]
        return int(min(max(out_of_patience, free_wait_ends), last_way_closes) - rules.wait)

    def is_far_ahead_of_time(self, state: State, train: int) -> bool:
        """Let an early train stay outside a yard, where it would block a track for hours until its departure."""
        return bool(_slack(self, state, train) > self.rules[0].patience)

    def min_stay(self, state: State, train: int) -> int:
        return int(self.own.operations[state.trains[train].place].duration)

    def forecast_delay(self, state: State, train: int) -> int:
        train_state = state.trains[train]
        min_cost = 0 if train_state.status == ARRIVED else 1 << 62
        for action in self.actions_of(state, train):
            way = self.target_of(state, train, action)
            time = max(free_from(state, train), earliest_start(self, way, train_state.shift))
            min_cost = min(min_cost, min_charge(self.own.operations[way], time))
        return int(train_state.delay + min_cost)

    def as_known(self, memory: Array, episodes: Array) -> tuple[Array, Array]:
        if not self.rules["shift"][0]:
            return memory, episodes
        chosen, rows = np.unique(episodes, return_inverse=True)
        known = memory[chosen, : state_words(self)]
        forget_delays_to_come(self, known, NO_SCRATCH)
        return known, rows
