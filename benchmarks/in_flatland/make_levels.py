"""Make the levels of the Flatland 3 challenge's second round from its table of parameters.

It runs in Flatland's own virtual environment (`make flatland`). Only flatland-rl 4.3.0 gives these levels.
"""

import argparse
import ast
import csv
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))  # marl_rail is not installed there

from flatland.core.env_observation_builder import DummyObservationBuilder
from flatland.envs.line_generators import sparse_line_generator
from flatland.envs.malfunction_generators import MalfunctionParameters, ParamMalfunctionGen
from flatland.envs.rail_env import RailEnv
from flatland.envs.rail_generators import sparse_rail_generator

import marl_rail

RELEASE = "4.3.0"
Row = dict[str, str]


def numbers_of(row: Row) -> tuple[int, int]:
    """Return the numbers of the row's test and level."""
    return int(row["test_id"].removeprefix("Test_")), int(row["env_id"].removeprefix("Level_"))


def rail_env(row: Row) -> Any:
    """Return the RailEnv that the row describes, after its reset."""
    rails = sparse_rail_generator(
        max_num_cities=int(row["n_cities"]),
        grid_mode=row["grid_mode"] == "True",
        max_rails_between_cities=int(row["max_rails_between_cities"]),
        max_rail_pairs_in_city=int(row["max_rail_pairs_in_city"]),
    )
    durations = int(row["malfunction_duration_min"]), int(row["malfunction_duration_max"])
    breakdowns = MalfunctionParameters(1 / int(row["malfunction_interval"]), *durations)
    env = RailEnv(
        width=int(row["x_dim"]),
        height=int(row["y_dim"]),
        rail_generator=rails,
        line_generator=sparse_line_generator(ast.literal_eval(row["speed_ratios"])),
        number_of_agents=int(row["n_agents"]),
        obs_builder_object=DummyObservationBuilder(),
        malfunction_generator=ParamMalfunctionGen(breakdowns),
    )
    env.reset(random_seed=int(row["random_seed"]))
    return env


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=argparse.FileType(encoding="utf-8-sig"), help="the table of parameters")
    parser.add_argument("folder", type=Path, help="where to write the levels")
    parser.add_argument("--tests", nargs="+", type=int, help="only these, from 0 to 14")
    parser.add_argument("--levels", nargs="+", type=int, help="only these of each test, from 0 to 9")
    arguments = parser.parse_args()
    if version("flatland-rl") != RELEASE:
        parser.error(f"this needs flatland-rl {RELEASE}, not {version('flatland-rl')}")
    rows = csv.DictReader(arguments.table, restval="")
    for row in rows:
        try:
            test, level = numbers_of(row)
            if test not in (arguments.tests or [test]) or level not in (arguments.levels or [level]):
                continue
            env = rail_env(row)
        except (KeyError, ValueError, SyntaxError, ZeroDivisionError) as error:
            cause = f"the column {error} is missing" if isinstance(error, KeyError) else error
            parser.error(f"{arguments.table.name}, row {rows.line_num}: {cause}")
        path = arguments.folder / f"test_{test:02d}_level_{level}.json.gz"
        marl_rail.save_flatland(env, path)
        print(f"Wrote {path}", flush=True)


if __name__ == "__main__":
    main()
