"""DISPLIB's rulebook. docs/displib.md states the rules."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from marl_rail._compile.jit import inline, inner
from marl_rail.railway.model import NONE, Railway
from marl_rail.sim.chance import draw
from marl_rail.sim.forecast import free_from
from marl_rail.sim.rail import Rail
from marl_rail.sim.result import Result
from marl_rail.sim.rulebooks.displib import step
from marl_rail.sim.rulebooks.displib.clearing import UNSOUGHT, is_safe
from marl_rail.sim.rulebooks.displib.holding import is_stuck, operation_of
from marl_rail.sim.rulebooks.displib.operations import earliest_start, least_charge, way_on, ways_from
from marl_rail.sim.rulebooks.displib.tables import problem_tables
from marl_rail.sim.state import ARRIVED, ON_RAILWAY, WAIT, State
from marl_rail.sim.stays import stays_from_log
from marl_rail.sim.tables import NEVER, Array

TRAINING_SHIFT = 300
DELAYED_TESTS, VALIDATIONS = 10, 72
MOST_DECISIONS_PER_OPERATION = 4
ROWS: dict[str, Any] = {"network": "rows", "hidden": [64, 64], "envs": 64}
LEARNING: dict[str, dict[str, Any]] = {
    "ppo": {"rollout": 16, "batch_size": 128, "standardise": False, "entropy": 0.2, "epochs": 4},
    "dqn": {},
}


class Displib(Rail):
    """A train's place is its operation, and its delay is what the problem's objective charges it."""

    description = "a DISPLIB problem"
    measure, baselines = "objective", ("first_come",)
    has_map, recovery_attempts = False, 3
    slow_episodes = True
    own_figures = ("objective",)
    views = "costs", "occupation"
    planning_seconds = 30.0  # with reading and the report, the largest problems then take well under a minute
    tree_search_seconds = 10.0
    plan_name, tick_name = "feasible plan", "second"

    @classmethod
    def build(cls, railway: Railway) -> Self:
        return cls(*problem_tables(railway))

    @inline
    def place_trains(self, state: State, split: int) -> bool:
        state.clock[0].witnessed = UNSOUGHT
        for resource in range(len(state.tracks)):
            state.own[resource] = NONE
        for train in range(len(state.trains)):
            own, service = state.trains[train], self.services[train]
            own.place, own.track, own.ready, own.gave_way = service.origin, NONE, service.start, NEVER
            own.shift = draw(state.clock[0], self.rules[0].shift + 1)
        return True

    @inline
    def advance(self, state: State) -> None:
        """The first choice is always asked, or an episode could be over before a batch has seen it."""
        step.advance(self, state, 0, False)

    @inline
    def take_turn(self, state: State, action: int) -> None:
        step.take_turn(self, state, action)

    @inner
    def allowed_moves(self, state: State, train: int) -> int:
        moves = step.open_moves(self, state, train)[0]
        return self.safe_moves(state, train, moves) if moves and state.clock[0].safety else moves

    @inline
    def actions_of(self, state: State, train: int) -> range:
        return ways_from(self, operation_of(state, train))

    @inline
    def target_of(self, state: State, train: int, action: int) -> int:
        return way_on(self, train, operation_of(state, train), action)

    @inline
    def at_last_place(self, state: State, train: int) -> bool:
        return False

    @inner
    def shortest_move(self, state: State, train: int, moves: int) -> int:
        """The cheapest way for the train itself, and of those the one that leaves it most time."""
        chosen, best = WAIT, (1 << 62, 0)
        for action in self.actions_of(state, train):
            if moves >> action & 1:
                way = self.operations[self.target_of(state, train, action)]
                if (least_charge(way, state.clock[0].now), -way.knee) < best:
                    chosen, best = action, (least_charge(way, state.clock[0].now), -way.knee)
        return chosen

    @inner
    def safe_moves(self, state: State, train: int, moves: int) -> int:
        for action in self.actions_of(state, train):
            if moves >> action & 1 and not is_safe(self, state, train, self.target_of(state, train, action)):
                moves &= ~(1 << action)
        return moves

    @inline
    def is_deadlocked(self, state: State, train: int) -> bool:
        return is_stuck(self, state, train)

    @inline
    def last_chance(self, state: State, train: int) -> int:
        closes = step.open_moves(self, state, train)[2]
        return closes if closes > state.clock[0].now else NEVER

    @inline
    def least_stay(self, state: State, train: int) -> int:
        return int(self.operations[state.trains[train].place].duration)

    @inline
    def forecast_delay(self, state: State, train: int) -> int:
        own = state.trains[train]
        least = 0 if own.status == ARRIVED else 1 << 62
        for action in self.actions_of(state, train):
            way = self.target_of(state, train, action)
            time = max(free_from(state, train), earliest_start(self, way, own.shift))
            least = min(least, least_charge(self.operations[way], time))
        return int(own.delay + least)

    def judged(self, result: Result, forecasts: Array) -> Result:
        return replace(result, objective=int(forecasts.sum()))

    def resources_of(self, place: int) -> list[int]:
        first, end = self.operations[["first_use", "end_use"]][place].item()
        return list(map(int, self.uses["resource"][first:end]))

    def missed_bound(self, state: State) -> str | None:
        for train in np.flatnonzero(state.trains["status"] != ARRIVED).tolist():
            own, first = state.trains[train], self.services["origin"][train]
            ways = self.successors[own["place"]] if own["status"] == ON_RAILWAY else np.array([first])
            way = max(ways[ways != NONE], key=self.operations["latest"].__getitem__)
            if (latest := self.operations["latest"][way]) < state.clock["now"][0]:
                return f"train {train} cannot start operation {way - first} by its start_ub of {latest}"
        return None

    def most_moves(self) -> int:
        return len(self.operations)

    def stays(self, state: State) -> Array:
        """One for each resource of each operation."""
        stays = stays_from_log(self, state)
        operations = self.operations[stays["place"]]
        counts = operations["end_use"] - operations["first_use"]
        uses = np.repeat(operations["end_use"] - np.cumsum(counts), counts) + np.arange(counts.sum())
        stays = np.repeat(stays, counts)
        stays["resource"] = self.uses["resource"][uses]
        return stays

    def share_done(self, state: State) -> float:
        to_go = self.operations["to_go"]
        return float(1 - to_go[state.trains["place"]].sum() / (1 + to_go[self.services["origin"]].sum()))

    @staticmethod
    def test_episodes(railway: Railway) -> int:
        """Without delays, all episodes of a problem are the same."""
        return getattr(railway.family, "count", 1) * (DELAYED_TESTS if railway.rules.shift else 1)

    @staticmethod
    def validation(railway: Railway) -> tuple[Railway, int]:
        return railway, VALIDATIONS if railway.rules.shift else Displib.test_episodes(railway)

    @staticmethod
    def most_decisions(railway: Railway) -> int | None:
        return 10_000 + MOST_DECISIONS_PER_OPERATION * len(railway.layout.places)

    @staticmethod
    def usual_training(railway: Railway, algo: str, obs: str | None, safety: bool | None) -> Mapping[str, Any]:
        keys: dict[str, Any] = {"rules.shift": TRAINING_SHIFT, "obs": "contests", "safety": True, "in_turn": True}
        if algo in LEARNING and obs in (None, "contests"):
            keys |= {f"algo.{key}": value for key, value in (ROWS | LEARNING[algo]).items()}
        if algo in LEARNING and safety is not False:
            keys |= {"rules.reward": "counterfactual", "rules.routine_rate": 0.01}
        return keys

    @staticmethod
    def tree_search(railway: Railway) -> Mapping[str, Any]:
        return {"iterations": 16, "randomness": 0.0, "horizon": 3600, "safety": True, "persist": False}
