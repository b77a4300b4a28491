"""Replay actions on a level in flatland-rl.

This script runs in that library's own Python, and imports nothing of marl_rail. Its standard input is a JSON object
with `level` and `actions`, and it prints the outcome as one line of JSON.
"""

import json
import sys
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from importlib.metadata import version
from typing import Any

import numpy as np
from flatland.core.env_observation_builder import DummyObservationBuilder
from flatland.envs.grid.rail_env_grid import RailEnvTransitions
from flatland.envs.rail_env import RailEnv
from flatland.envs.rail_generators import rail_from_grid_transition_map
from flatland.envs.rail_grid_transition_map import RailGridTransitionMap
from flatland.envs.rail_trainrun_data_structures import Waypoint
from flatland.envs.rewards import DefaultRewards
from flatland.envs.step_utils.states import TrainState
from flatland.envs.timetable_utils import Line, Timetable

Content = dict[str, Any]  # of a level's file, or of one of its trains
WEIGHTS = {
    "cancellation_factor": "cancellation",
    "cancellation_time_buffer": "cancellation_buffer",
    "target_not_reached_minimum_penalty": "not_reached",
    "intermediate_not_served_penalty": "stop_not_served",
    "intermediate_late_arrival_penalty_factor": "stop_late",
    "intermediate_early_departure_penalty_factor": "stop_early",
    "collision_factor": "collision",
}


def _waypoints(train: Content) -> list[list[Any]]:
    """Return the train's start, the platforms of each stop, and its targets."""
    targets = train.get("targets") or [(*train["target"], heading) for heading in range(4)]
    groups = [[(*train["start"], train["heading"])], *(stop["platforms"] for stop in train.get("stops", ())), targets]
    return [[Waypoint((row, column), heading) for row, column, heading in group] for group in groups]


def _line(trains: Sequence[Content]) -> Any:
    speeds = [Fraction(*train.get("speed") or (1, train["steps_per_cell"])) for train in trains]
    return Line(dict(enumerate(map(_waypoints, trains))), speeds)


def _timetable(level: Content) -> Any:
    departures = []
    arrivals = []
    for train in level["trains"]:
        stops = train.get("stops", ())
        departures.append([train["earliest_departure"], *(stop["earliest_departure"] for stop in stops), None])
        arrivals.append([None, *(stop["latest_arrival"] for stop in stops), train["latest_arrival"]])
    return Timetable(departures, arrivals, level["max_steps"])


def _places(waypoints: Sequence[Any]) -> set[Any]:
    return {(waypoint.position, waypoint.direction) for waypoint in waypoints}


def rail_env(level: Content) -> Any:
    """Return the level as a RailEnv that has been reset. It has no breakdowns of its own."""
    grid = np.array(level["grid"], np.uint16)
    rows, columns = grid.shape
    rail = RailGridTransitionMap(width=columns, height=rows, transitions=RailEnvTransitions(), grid=grid)
    bridges = {tuple(cell) for cell in level.get("level_free", ())}
    weights = {theirs: level["weights"][own] for theirs, own in WEIGHTS.items() if "weights" in level}
    env = RailEnv(
        width=columns,
        height=rows,
        rail_generator=rail_from_grid_transition_map(rail, {"level_free_positions": bridges}),
        line_generator=lambda *_: _line(level["trains"]),
        timetable_generator=lambda *_: _timetable(level),
        number_of_agents=len(level["trains"]),
        obs_builder_object=DummyObservationBuilder(),
        acceleration_delta=Fraction(*level.get("acceleration", (1, 1))),
        braking_delta=Fraction(*level.get("braking", (-1, 1))),
        rewards=DefaultRewards(**weights),
    )
    env.reset(random_seed=1)
    # The library takes every heading of the first target's cell, whatever the line says.
    for agent in env.agents:
        agent.targets = _places(agent.waypoints[-1])
    env.distance_map.reset(env.agents, env.rail)
    return env


class RailEnvReplay:
    """A replay steps a level's RailEnv, with the level's breakdowns and delays, and keeps count of what happens."""

    def __init__(self, level: Content) -> None:
        self.level = level
        self.env = rail_env(level)
        self.steps = 0
        self.forced_halts = 0
        self.rewards = [0.0] * len(self.env.agents)
        self.halted_at: list[set[Any]] = [set() for _ in self.env.agents]
        self._events = defaultdict[tuple[str, int], list[tuple[int, int]]](list)
        for kind in ("delays", "breakdowns"):
            for step, train, duration in level.get(kind, ()):
                self._events[kind, step].append((train, duration))

    def start_events(self) -> None:
        """Begin the next step with its delays and breakdowns. The library drops one for a train that is broken."""
        self.steps += 1
        for train, duration in self._events["delays", self.steps]:
            agent = self.env.agents[train]
            at_own_place = any(agent.current_configuration in _places(group) for group in agent.waypoints)
            if agent.state == TrainState.STOPPED and at_own_place:
                agent.malfunction_handler.malfunction_down_counter = duration
        for train, duration in self._events["breakdowns", self.steps]:
            self.env.agents[train].malfunction_handler.malfunction_down_counter = duration

    def play(self, actions: Sequence[Sequence[int]]) -> None:
        """Play to the end of the episode. After the last row, every train has action 0."""
        while not self.env.dones["__all__"]:
            row = actions[self.steps] if self.steps < len(actions) else ()
            self.start_events()
            rewards = self.env.step(dict(enumerate(row)))[1]
            for train, agent in enumerate(self.env.agents):
                self.rewards[train] += float(rewards[train])
                if agent.state == TrainState.STOPPED:
                    self._note_halt(train, agent)

    def _note_halt(self, train: int, agent: Any) -> None:
        self.halted_at[train].add(agent.current_configuration)
        was_refused = not self.env.temp_transition_data[train].state_transition_signal.movement_allowed
        if was_refused and agent.state_machine.previous_state == TrainState.MOVING:
            self.forced_halts += 1

    def outcome(self) -> dict[str, Any]:
        """Return the metrics of the finished episode."""
        agents = self.env.agents
        max_steps = self.level["max_steps"]
        lowest_reward = -max_steps if self.level["version"] > 1 else -np.inf
        total = sum(max(lowest_reward, reward) for reward in self.rewards)
        served = [
            bool(halts & _places(platforms))
            for agent, halts in zip(agents, self.halted_at, strict=True)
            for platforms in agent.waypoints[1:-1]
        ]
        arrivals = sum(agent.state == TrainState.DONE for agent in agents)
        return {
            "score": 1 + total / (max_steps * len(agents)),
            "arrivals": arrivals,
            "arrived": arrivals / len(agents),
            "stops": len(served),
            "stops_served": sum(served),
            "served": sum(served) / len(served) if served else 1.0,
            "forced_halts": self.forced_halts,
            "steps": self.steps,
            "version": version("flatland-rl"),
        }


if __name__ == "__main__":
    task = json.load(sys.stdin)
    replay = RailEnvReplay(task["level"])
    replay.play(task["actions"])
    print(json.dumps(replay.outcome()))
