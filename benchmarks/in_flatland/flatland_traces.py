"""What flatland-rl does in each step, for the tests and for benchmarks/flatland_levels.py. It runs in .venv-flatland.

play TRAINS SEED LEVEL TRACE [mend]    save a RailEnv as a level, and play it with erratic actions
stops SEED LEVEL TRACE A B             the same with stops, bridges, any speed, the acceleration A and the braking B
check FOLDER LEVEL ACTIONS ...         replay each pair as marl_rail.check does, and print its outcome
speed LEVEL ACTIONS EVERY              print the mean seconds of a plain step, and of each EVERY-th with trees
"""

import gzip
import json
import random
import sys
import time
from collections import defaultdict
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from flatland.core.env_observation_builder import DummyObservationBuilder
from flatland.envs import observations
from flatland.envs.malfunction_generators import MalfunctionParameters, ParamMalfunctionGen
from flatland.envs.observations import TreeObsForRailEnv
from flatland.envs.predictions import ShortestPathPredictorForRailEnv
from flatland_side import flatland_map, map_with_stops

import marl_rail
from marl_rail.kinds.flatland.driver.replay import RailEnvReplay

DEPTH = 2
PREDICTION = 20
FEATURES = 12
OUTSIDE = (-1, -1), -1


def tree_builder() -> Any:
    return TreeObsForRailEnv(DEPTH, ShortestPathPredictorForRailEnv(PREDICTION))


def mend_meetings() -> None:
    """flatland-rl looks for a list among numbers, so it never finds a predicted meeting. With arrays it does."""
    as_list = observations.coordinate_to_position
    observations.coordinate_to_position = lambda width, cells: np.array(as_list(width, cells))
    observations.fast_delete = np.delete


def flat(node: Any, depth: int = DEPTH) -> list[float]:
    if not hasattr(node, "childs"):
        return [-np.inf] * (FEATURES * (4 ** (depth + 1) - 1) // 3)
    children = [value for way in "LFRB" if depth for value in flat(node.childs.get(way), depth - 1)]
    return [*map(float, node[:FEATURES]), *children]


def total(reward: Any) -> float:
    """Return a reward as one number. Some kinds of reward give a number for each penalty."""
    return float(sum(reward.values()) if isinstance(reward, dict) else reward)


def watch(env: Any, trace: dict[str, list[Any]], trees: bool = False) -> Any:
    """From now on, each step adds to `trace`."""
    step = env.step

    def recorded(actions: dict[int, int]) -> Any:
        answer = step(actions)
        agents = env.agents
        stands = [agent.current_configuration or OUTSIDE for agent in agents]
        trace["stands"].append(np.array([(*cell, heading) for cell, heading in stands], np.int16))
        trace["states"].append(np.array([agent.state.value for agent in agents], np.int8))
        trace["rewards"].append(np.array([total(answer[1][agent.handle]) for agent in agents]))
        if trees:
            trace["trees"].append([flat(answer[0][agent.handle]) for agent in agents])
            trace["required"].append([answer[3]["action_required"][agent.handle] for agent in agents])
            trace["speeds"].append([float(answer[3]["speed"][agent.handle]) for agent in agents])
            trace["broken"].append([answer[3]["malfunction"][agent.handle] for agent in agents])
        return answer

    env.step = recorded
    return env


def play(trains: int, seed: int, level: str, path: str) -> None:
    breakdowns = ParamMalfunctionGen(MalfunctionParameters(1 / 60, 0, 6))
    env = flatland_map(trains, seed, obs_builder_object=tree_builder(), malfunction_generator=breakdowns)
    env._max_episode_steps = min(env._max_episode_steps, 2000 // trains + 100)
    play_erratically(env, seed, level, path, trees=True)


def play_with_stops(seed: int, level: str, path: str, acceleration: Fraction, braking: Fraction) -> None:
    breakdowns = ParamMalfunctionGen(MalfunctionParameters(1 / 60, 0, 6))
    env = map_with_stops(seed, malfunction_generator=breakdowns, acceleration_delta=acceleration, braking_delta=braking)
    play_erratically(env, seed, level, path, trees=False)


def play_erratically(env: Any, seed: int, level: str, path: str, trees: bool) -> None:
    marl_rail.save_flatland(env, level)
    chance = random.Random(seed)
    trace = defaultdict[str, Any](list)
    watch(env, trace, trees)
    while not env.dones["__all__"]:
        trace["actions"].append(chance.choices(range(5), (2, 3, 9, 3, 1), k=len(env.agents)))
        env.step(dict(enumerate(trace["actions"][-1])))
    np.savez(path, **trace)


def replay_of(level: str) -> RailEnvReplay:
    data = Path(level).read_bytes()
    return RailEnvReplay(json.loads(gzip.decompress(data) if level.endswith(".gz") else data))


def rows_of(actions: str) -> Any:
    return np.loadtxt(actions, int, delimiter=",", ndmin=2).tolist()


def check(level: str, actions: str, path: str) -> None:
    replay = replay_of(level)
    trace = defaultdict[str, Any](list)
    watch(replay.env, trace)
    replay.play(rows_of(actions))
    np.savez(path, **trace)
    print(json.dumps(replay.outcome()))


def speed(level: str, actions: str, every: int) -> None:
    means = []
    for builder, stride in ((DummyObservationBuilder(), 1), (tree_builder(), every)):
        replay = replay_of(level)
        env = replay.env
        seconds = []
        idle = env.obs_builder
        builder.reset(env)
        for number, row in enumerate(rows_of(actions)):
            env.obs_builder = idle if number % stride else builder
            chosen = dict(enumerate(row))
            replay.start_events()
            started = time.perf_counter()
            env.step(chosen)
            seconds.append(time.perf_counter() - started)
        means.append(float(np.mean(seconds[::stride])))
    print(json.dumps(means))


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["play", trains, seed, level, trace, *mend]:
            if mend:
                mend_meetings()
            play(int(trains), int(seed), level, trace)
        case ["stops", seed, level, trace, acceleration, braking]:
            play_with_stops(int(seed), level, trace, Fraction(acceleration), Fraction(braking))
        case ["check", folder, *files]:
            for number, (level, actions) in enumerate(zip(files[::2], files[1::2], strict=True)):
                check(level, actions, f"{folder}/{number}.npz")
        case ["speed", level, actions, every]:
            speed(level, actions, int(every))
        case _:
            raise SystemExit(__doc__)
