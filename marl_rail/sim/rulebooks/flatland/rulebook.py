"""Flatland's rulebook. docs/railways/flatland.md states the rules."""

from dataclasses import replace
from typing import Self

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE, Railway
from marl_rail.railway.splits import ANY_START, TEST_START
from marl_rail.sim.forecast import free_from
from marl_rail.sim.result import Result
from marl_rail.sim.rulebook import require_only_rules
from marl_rail.sim.rulebooks.flatland import choices
from marl_rail.sim.rulebooks.flatland.board import is_on_route, open_board, ways_on
from marl_rail.sim.rulebooks.flatland.choices import OTHER, SHORTER, open_choices, ways_of
from marl_rail.sim.rulebooks.flatland.clearing import is_safe
from marl_rail.sim.rulebooks.flatland.tables import level_tables
from marl_rail.sim.rulebooks.routing.rulebook import Routed
from marl_rail.sim.state import ARRIVED, NOT_STARTED, RUNNING, WAIT, State
from marl_rail.sim.tables import NEVER, Array

SMALL_DETOUR = 4  # moves that a careful train adds to its journey rather than wait


class Flatland(Routed):
    """A train's delay is what Flatland takes from its reward."""

    description = "a Flatland level, such as env=flatland"
    ends_for_good = True
    tick_name = "tick"
    ticks_to_move = 1
    own_figures = "score", "arrived"

    @classmethod
    def check(cls, railway: Railway) -> None:
        super().check(railway)
        require_only_rules(railway, ("reward", "wait", "breakdown_rate"), "Flatland's")

    @classmethod
    def build(cls, railway: Railway) -> Self:
        return cls(*level_tables(railway))

    @inline
    def place_trains(self, state: State, split: int) -> bool:
        board = open_board(self, state)
        board.header[0].listed_seed = state.clock[0].seed if split in (ANY_START, TEST_START) else NONE
        for cell in range(len(board.holder)):
            board.holder[cell] = NONE
        for train in range(len(state.trains)):
            own = state.trains[train]
            service = self.services[train]
            own.place = service.origin
            own.track = NONE
            own.ready = max(1, service.start)
            own.due = service.latest
        return True

    @inline
    def period(self, first_wake_up: int) -> tuple[int, int]:
        return 0, self.rules[0].time_limit

    @inline
    def advance(self, state: State) -> None:
        choices.advance(self, state)

    @inline
    def take_turn(self, state: State, action: int) -> None:
        choices.take_turn(self, state, action)

    @inner
    def allowed_moves(self, state: State, train: int) -> int:
        moves = open_choices(self, state, open_board(self, state), train)
        return self.safe_moves(state, train, moves) if moves and state.clock[0].safety else moves

    @inline
    def actions_of(self, state: State, train: int) -> range:
        return range(SHORTER, OTHER + 1)

    @inline
    def target_of(self, state: State, train: int, action: int) -> int:
        shorter, other = ways_of(self, state, train)
        return shorter if action == SHORTER else other

    @inner
    def shortest_move(self, state: State, train: int, moves: int) -> int:
        """Where routes are laid around the traffic, as under the mask, a train keeps to its route, or nearly."""
        destination = state.trains[train].destination
        shorter, other = ways_of(self, state, train)
        if (state.clock[0].safety or state.clock[0].route_costs) and other != NONE:
            if is_on_route(self, open_board(self, state), train, destination, other) and moves >> OTHER & 1:
                return OTHER
            if self.distance[destination, other] > self.distance[destination, shorter] + SMALL_DETOUR:
                moves &= 1 << SHORTER
        if moves >> SHORTER & 1:
            return SHORTER
        return OTHER if moves >> OTHER & 1 else WAIT

    @inline
    def waypoint_after(self, state: State, train: int, waypoint: int) -> int:
        destination = state.trains[train].destination
        return ways_on(self, destination, waypoint)[0] if self.distance[destination, waypoint] else NONE

    @inner
    def safe_moves(self, state: State, train: int, moves: int) -> int:
        for action in self.actions_of(state, train):
            if moves >> action & 1 and not is_safe(self, state, train, self.target_of(state, train, action)):
                moves &= ~(1 << action)
        return moves

    @inline
    def forecast_delay(self, state: State, train: int) -> int:
        """A train that never enters pays for its whole journey, so that is the most that one outside can lose."""
        own = state.trains[train]
        clock = state.clock[0]
        pace = self.services[train].pace
        if own.status == ARRIVED:
            return int(own.delay)
        moves = self.distance[own.destination, own.place]
        travel = pace * (moves + 1) if moves < NEVER else 0
        ended = clock.outcome != RUNNING
        if own.status == NOT_STARTED:
            return int(travel if ended else min(travel, max(0, free_from(state, train) + 1 + travel - pace - own.due)))
        if ended or moves == NEVER:
            return int(max(0, clock.ends_at + travel - own.due))
        return int(max(0, free_from(state, train) + 1 + travel - 2 * pace - own.due))

    @inline
    def time_stood(self, state: State, train: int) -> int:
        own = state.trains[train]
        pace = self.services[train].pace
        if own.status == NOT_STARTED:
            return 0
        next_move = own.ready + pace if own.status == ARRIVED else free_from(state, train) + 1
        return int(next_move - open_board(self, state).runners[train].entered - pace * own.moves)

    @inline
    def time_hindered(self, state: State, train: int) -> int:
        return int(open_board(self, state).runners[train].hindered)

    @inline
    def has_failed(self, state: State) -> bool:
        return False

    def judged(self, result: Result, forecasts: Array) -> Result:
        left_over = len(result.deadlocked) + len(result.waiting) + len(result.never_departed)
        score = 1 - forecasts.mean() / self.rules[0]["time_limit"]
        return replace(result, score=float(score), arrived=1 - left_over / len(forecasts))

    def most_moves(self) -> int:
        return int((self.rules[0]["time_limit"] // self.services["pace"] + 2).sum())

    def share_done(self, state: State) -> float:
        return float((state.clock["now"][0] + 1) / self.rules[0]["time_limit"])
