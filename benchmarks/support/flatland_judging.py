"""What the Flatland benchmarks share: the levels, and having flatland-rl confirm a run."""

import argparse
import json
import tempfile
import zlib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from marl_rail import Simulation, load_policy, load_railway
from marl_rail.formats.environments.json_railways import json_paths
from marl_rail.formats.flatland.actions import write_actions
from marl_rail.jobs.kinds.flatland import run_of
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.rulebooks.flatland.step_by_step import StepByStep
from marl_rail.sim.state import ON_RAILWAY
from marl_rail.sim.tables import Array
from support import common
from support.common import flatland_side, kept

traces = partial(flatland_side, script="flatland_traces.py")


def parsed(parser: argparse.ArgumentParser) -> argparse.Namespace:
    parser.add_argument("levels", type=Path, help="the folder of the benchmark's levels")
    parser.add_argument("judge", type=Path, help="the script whose `judge` replays actions in flatland-rl")
    arguments = parser.parse_args()
    common.KEPT /= f"levels-{zlib.crc32(bytes(arguments.levels.resolve())):x}"  # other levels may have the same names
    return arguments


def test_levels(folder: Path, test: int) -> list[Path]:
    return [path for path in json_paths(folder) if path.name.startswith(f"test_{test:02d}_")]


def actions_file(policy: str, level: Path) -> Path:
    return common.KEPT / "actions" / policy / level.name.replace(".json.gz", ".csv")


def read_actions(path: Path) -> Array:
    return np.loadtxt(path, np.int64, delimiter=",")


def played(policy: str, level: Path, safety: bool = False, seconds: float | None = None) -> dict[str, Any]:
    """Play a level once, write the actions, and return the figures."""

    def measure() -> dict[str, Any]:
        chosen = load_policy(policy, seconds=seconds)
        railway = load_railway(level)
        with stopwatch() as watch:
            simulation = Simulation(railway, 0, chosen.masked(railway, safety), split="test")
            chosen.play(simulation)
        write_actions(actions_file(policy, level), run_of(simulation).actions)
        result = simulation.result()
        with_stops = {"served": result.served, "collision": result.penalties["collision"]} if result.penalties else {}
        return {"score": result.score, "arrived": result.arrived, "seconds": watch.seconds, **with_stops}

    return dict(kept(f"played-{policy}-{level.name}", measure))


def confirm(judge: Path, level: Path, actions: Path, own: dict[str, Any]) -> int:
    """Stop unless the judge gives our score, and flatland-rl does the same in every step. Return the train-steps."""
    simulation = StepByStep(load_railway(level))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace.npz")
        verdict = json.loads(traces("judge", judge, level, actions, path))
        trace = dict(np.load(path))
    if any(abs(verdict[key] - own[key]) > 1e-9 for key in ("score", "arrived", "served") if key in own):
        raise SystemExit(f"{actions}: the judge finds {verdict}, not {own}")
    places = simulation.rulebook.places
    trains = simulation.state.trains
    paid = simulation.scores()
    stands = np.column_stack([places["row"], places["column"], places["heading"]])
    for step, (row, _) in enumerate(zip(read_actions(actions), trace["states"], strict=True)):
        simulation.step(row)
        before = paid
        paid = simulation.scores()
        ours = {
            "stands": np.where(trains["status"][:, None] == ON_RAILWAY, stands[trains["place"]], -1),
            "states": simulation.runners["stage"],
            "rewards": paid - before,
        }
        for key, values in ours.items():
            if not np.allclose(values, trace[key][step], rtol=0, atol=1e-6):
                raise SystemExit(f"{actions}: the {key} differ after step {step + 1}")
    return int(trace["states"].size)
