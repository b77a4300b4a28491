"""The part of the tests and benchmarks that runs in Flatland's own virtual environment (`make flatland`).

python flatland_side.py maps FOLDER SEEDS    writes environment files, and Flatland's own legal moves
"""

import json
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))  # marl_rail is not installed there

from flatland.core.env_observation_builder import DummyObservationBuilder
from flatland.envs.line_generators import sparse_line_generator
from flatland.envs.rail_env import RailEnv
from flatland.envs.rail_generators import sparse_rail_generator
from flatland.envs.rewards import ECML2026Rewards

import marl_rail

MAPS = {7: (30, 2), 50: (40, 5), 100: (60, 9)}  # trains -> cells along a side, cities
SPEEDS = {1.0: 0.25, 1 / 2: 0.25, 1 / 3: 0.25, 1 / 4: 0.25}


def flatland_map(trains: int, seed: int, **options: Any) -> Any:
    side, cities = MAPS[trains]
    rails = sparse_rail_generator(max_num_cities=cities, max_rails_between_cities=2, max_rail_pairs_in_city=2)
    env = RailEnv(side, side, rails, sparse_line_generator(SPEEDS), number_of_agents=trains, **options)
    env.reset(random_seed=seed)
    return env


def map_with_stops(seed: int, trains: int = 12, **options: Any) -> Any:
    """Return a RailEnv with stops, bridges, and the speeds and the rewards of the ECML 2026 challenge."""
    rails = sparse_rail_generator(
        max_num_cities=4, max_rails_between_cities=2, max_rail_pairs_in_city=2, p_level_free=1
    )
    lines = sparse_line_generator({1.0: 0.3, 0.8: 0.3, 0.6: 0.2, 0.5: 0.2}, line_length=3)
    options = {"obs_builder_object": DummyObservationBuilder(), "rewards": ECML2026Rewards()} | options
    env = RailEnv(35, 35, rails, lines, number_of_agents=trains, **options)
    env.reset(random_seed=seed)
    return env


def facts(env: Any) -> dict[str, Any]:
    """What Flatland's own functions say, for the conversion test."""
    stands = [((r, c), heading) for r in range(env.height) for c in range(env.width) for heading in range(4)]
    moves = [
        [*cell, heading, sorted([*map(int, to), int(way)] for to, way in env.rail.get_successor_configurations(stand))]
        for stand in stands
        for cell, heading in [stand]
        if env.rail.is_valid_configuration(stand)
    ]
    agents = [
        {
            "origin": [*map(int, agent.initial_configuration[0]), int(agent.initial_configuration[1])],
            "target": [*map(int, agent.waypoints[-1][0].position)],
            "speed": float(agent.speed_counter.max_speed),
            "departure": int(agent.earliest_departure),
        }
        for agent in env.agents
    ]
    return {"moves": moves, "agents": agents}


def write_maps(folder: Path, seeds: range) -> None:
    for trains in MAPS:
        for seed in seeds:
            env = flatland_map(trains, seed)
            marl_rail.save_flatland(env, folder / f"flatland-{trains}-{seed}.yaml")
            (folder / f"flatland-{trains}-{seed}.json").write_text(json.dumps(facts(env)))


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["maps", folder, seeds]:
            write_maps(Path(folder), range(1, 1 + int(seeds)))
        case _:
            raise SystemExit(__doc__)
