"""Flatland's rulebook. docs/railways/flatland.md states the rules."""

from dataclasses import replace
from typing import Self

import numpy as np

from marl_rail._compile.jit import inner
from marl_rail.kinds.flatland.sim import choices
from marl_rail.kinds.flatland.sim.board import has_booked, is_on_route, open_board, ways_on
from marl_rail.kinds.flatland.sim.choices import OTHER, SHORTER, open_choices, ways_of
from marl_rail.kinds.flatland.sim.clearing import is_safe
from marl_rail.kinds.flatland.sim.courses import course_at, moves_to_go
from marl_rail.kinds.flatland.sim.expected_ways import expected_way
from marl_rail.kinds.flatland.sim.penalties import PENALTIES, run_on, tally_penalties, total_penalty
from marl_rail.kinds.flatland.sim.route_costs import PLACE_BITS
from marl_rail.kinds.flatland.sim.scores import level_score
from marl_rail.kinds.flatland.sim.tables import level_tables
from marl_rail.kinds.stations.sim.rulebook import Routed
from marl_rail.railway.model import NONE, Railway
from marl_rail.railway.splits import ANY_START, TEST_START
from marl_rail.sim.reader import EpisodeReader, Result
from marl_rail.sim.rulebook import has_turn_to_come, require_only_rules
from marl_rail.sim.snapshot import NO_SCRATCH
from marl_rail.sim.state import NOT_STARTED, WAIT, State
from marl_rail.sim.tables import NEVER, Array

SMALL_DETOUR = 4  # moves that a careful train adds to its journey rather than wait


class LevelReader(EpisodeReader):
    """Reads episodes on a level, with Flatland's score."""

    tick_name = "tick"
    own_figures = "score", "arrived"

    def judged(self, result: Result, forecasts: Array, memory: Array) -> Result:
        left_over = len(result.deadlocked) + len(result.waiting) + len(result.never_departed)
        penalties = np.zeros((len(forecasts), len(PENALTIES)))
        served = tally_penalties(self.rulebook, memory, NO_SCRATCH, penalties)
        cap = self.rulebook.own.weights["cap"][0]
        score = 1 - np.minimum(penalties.sum(axis=1), cap).mean() / self.rulebook.rules[0]["time_limit"]
        result = replace(result, score=float(score), arrived=1 - left_over / len(forecasts))
        if np.isinf(cap):  # a level of version 1
            return result
        sums = dict(zip(PENALTIES, penalties.sum(axis=0).tolist(), strict=True))
        stops = self.stop_count()
        return replace(result, served=served / stops if stops else 1.0, penalties=sums)

    def last_goals(self, state: State) -> Array:
        goals: Array = self.rulebook.goals[self.rulebook.own.trains["target"]]
        return goals

    def stop_count(self) -> int:
        return len(self.rulebook.own.stops)

    def share_done(self, state: State) -> float:
        return float((state.clock["now"][0] + 1) / self.rulebook.rules[0]["time_limit"])

    def max_moves(self) -> int:
        min_stays = self.rulebook.own.trains["cell"] // self.rulebook.own.trains["top"]
        return int((self.rulebook.rules[0]["time_limit"] // min_stays + 2).sum())


class Flatland(Routed):
    """A train's delay is what Flatland takes from its reward."""

    description = "a Flatland level, such as env=flatland"
    mask_needs_history = True
    ends_for_good = True
    reader_class = LevelReader
    ticks_to_move = 1
    advance = choices.advance
    take_turn = choices.take_turn
    score = level_score
    expected_way = expected_way

    @classmethod
    def check(cls, railway: Railway) -> None:
        require_only_rules(railway, ("reward", "wait", "breakdown_rate"), "Flatland's")

    @classmethod
    def build(cls, railway: Railway) -> Self:
        return cls(*level_tables(railway))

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

    def period(self, first_wake_up: int) -> tuple[int, int]:
        return 0, self.rules[0].time_limit

    @inner
    def allowed_moves(self, state: State, train: int) -> int:
        moves = open_choices(self, state, open_board(self, state), train)
        if not (moves and state.clock[0].safety):
            return moves
        if not state.clock[0].only_greedy:
            return self.safe_moves(state, train, moves)
        while True:
            action = self.shortest_move(state, train, moves)
            if action == WAIT:
                return 0
            if self.safe_moves(state, train, 1 << action):
                return 1 << action
            moves &= ~(1 << action)

    def actions_of(self, state: State, train: int) -> range:
        return range(SHORTER, OTHER + 1)

    def target_of(self, state: State, train: int, action: int) -> int:
        shorter, other = ways_of(self, state, train)
        return shorter if action == SHORTER else other

    @inner
    def shortest_move(self, state: State, train: int, moves: int) -> int:
        """Where routes are laid around the traffic, as under the mask, a train keeps to its route, or nearly."""
        destination = state.trains[train].destination
        shorter, other = ways_of(self, state, train)
        if (state.clock[0].safety or state.clock[0].option) and other != NONE:
            if is_on_route(self, open_board(self, state), train, other) and moves >> OTHER & 1:
                return OTHER
            if moves_to_go(self, destination, other) > moves_to_go(self, destination, shorter) + SMALL_DETOUR:
                moves &= 1 << SHORTER
        if moves >> SHORTER & 1:
            return SHORTER
        return OTHER if moves >> OTHER & 1 else WAIT

    def next_waypoint(self, state: State, train: int) -> int:
        """A waypoint holds a place, and above its bits the course of a train that has reached it."""
        own = state.trains[train]
        here = course_at(self, own.destination, own.place) << PLACE_BITS | own.place
        return int(here) if own.status == NOT_STARTED else self.waypoint_after(state, train, here)

    def waypoint_after(self, state: State, train: int, waypoint: int) -> int:
        course = waypoint >> PLACE_BITS
        place = self.place_at(waypoint)
        onward = ways_on(self, course, place)[0] if moves_to_go(self, course, place) else NONE
        return NONE if onward == NONE else course_at(self, course, onward) << PLACE_BITS | onward

    def place_at(self, waypoint: int) -> int:
        return waypoint & (1 << PLACE_BITS) - 1

    def is_held_up(self, state: State, train: int) -> bool:
        if state.trains[train].ready > state.clock[0].now or has_booked(state, open_board(self, state), train):
            return False
        return not has_turn_to_come(self, state, train)

    def wait_limit(self, state: State, train: int) -> int:
        return NEVER

    def stakes(self, state: State, train: int) -> tuple[float, int, int]:
        own = state.trains[train]
        has_route = moves_to_go(self, own.destination, own.place) < NEVER
        slack = own.due - run_on(self, state, train)[0] if has_route else 0
        return 1.0, 1 + self.own.courses[own.destination].stops_left, slack

    @inner
    def safe_moves(self, state: State, train: int, moves: int) -> int:
        for action in self.actions_of(state, train):
            if moves >> action & 1 and not is_safe(self, state, train, self.target_of(state, train, action)):
                moves &= ~(1 << action)
        return moves

    def forecast_delay(self, state: State, train: int) -> int:
        return int(total_penalty(self, state, train))

    def has_failed(self, state: State) -> bool:
        return False

    def undisturbed(self) -> Self:
        calm = super().undisturbed()
        calm.rules["delay_rate"] = 0
        return calm
