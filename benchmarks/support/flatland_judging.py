"""What the Flatland benchmarks share: the levels, and having flatland-rl confirm a run."""

import argparse
import hashlib
import json
import tempfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from marl_rail import Simulation, load_policy, load_railway
from marl_rail.formats.environments.json_railways import json_paths
from marl_rail.kinds.flatland.formats.saving import write_actions
from marl_rail.kinds.flatland.kind import run_of
from marl_rail.kinds.flatland.sim.step_by_step import StepByStep
from marl_rail.runtime.cores import core_count
from marl_rail.runtime.stopwatch import stopwatch
from marl_rail.sim.state import ON_RAILWAY
from marl_rail.sim.tables import Array
from support import common
from support.checks import existing_file, last_lines_of, require_agreement
from support.common import add_tables, flatland_side, kept, parse_arguments, require_flatland
from support.inputs import PublicInput

traces = partial(flatland_side, script="flatland_traces.py")
ROUND_2 = [f"test_{test:02d}_level_{level}.json.gz" for test in range(15) for level in range(10)]
FIGURES = "score", "arrived", "served"
RUNS_A_PROCESS = 10  # starting flatland-rl takes longer than replaying a small level
TOLERANCE = 1e-6


class Run(NamedTuple):
    """A policy has played a level, and the simulator has given these figures."""

    policy: str
    level: Path
    figures: dict[str, Any]


def parsed(
    description: str | None, levels: PublicInput, needed: Iterable[str], *tables: Callable[[], str]
) -> argparse.Namespace:
    """Read the command line, and end the script with advice if the levels or flatland-rl are absent."""
    parser = argparse.ArgumentParser(description=description)
    levels.add_to(parser)
    second = "a second judge: in Flatland's Python, `JUDGE judge LEVEL ACTIONS ...` prints a line of JSON for each"
    parser.add_argument("--judge", type=existing_file, help=second)
    add_tables(parser, *tables)
    arguments = parse_arguments(parser)
    levels.require(arguments.inputs, needed)
    require_flatland()
    common.KEPT /= f"levels-{zlib.crc32(bytes(arguments.inputs)):x}"  # other levels may have the same names
    return arguments


def test_levels(folder: Path, test: int) -> list[Path]:
    return [path for path in json_paths(folder) if path.name.startswith(f"test_{test:02d}_")]


def actions_file(policy: str, level: Path) -> Path:
    return common.KEPT / "actions" / policy / f"{level.name.rpartition('.json')[0]}.csv"


def read_actions(path: Path) -> Array:
    return np.loadtxt(path, np.int64, delimiter=",", ndmin=2)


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


def confirm_all(runs: Sequence[Run], judge: Path | None) -> list[int]:
    """Have each run replayed, by the second judge too if there is one. Return the train-steps of each."""
    batches = [runs[first : first + RUNS_A_PROCESS] for first in range(0, len(runs), RUNS_A_PROCESS)]
    with ThreadPoolExecutor(core_count()) as pool:
        return [count for counts in pool.map(partial(_confirm, judge), batches) for count in counts]


def equality_text(runs: Sequence[Run], judge: Path | None, figures: str) -> str:
    """Confirm the runs, and say so for the manual."""
    counts = confirm_all(runs, judge)
    judges = "`marl_rail.check` and a second judge" if judge else "`marl_rail.check`"
    return (
        f"flatland-rl replayed all {len(counts)} runs of that table. {judges} gave the same {figures} for each,"
        f" and positions, headings, states and rewards were equal in all {sum(counts):,} ticks of a train."
    )


def _confirm(judge: Path | None, runs: Sequence[Run]) -> list[int]:
    """Stop the script unless the replays of these runs give our figures. Return the train-steps of each."""
    pairs = [(run.level, actions_file(run.policy, run.level)) for run in runs]
    files = [path for pair in pairs for path in pair]
    checked = kept(f"checked-{_digest(files)}", partial(_checked, pairs))
    _require_same_figures(runs, "marl_rail.check", checked)
    if judge:
        command = require_flatland(), judge, "judge", *files
        lines = kept(f"judged-{_digest([judge, *files])}", partial(last_lines_of, len(runs), *command))
        _require_same_figures(runs, judge.name, map(json.loads, lines))
    return [verdict["train_steps"] for verdict in checked]


def _digest(files: Iterable[Path]) -> str:
    """Name a replay after what it reads, so that equal runs are replayed once."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]


def _require_same_figures(runs: Sequence[Run], who: str, verdicts: Iterable[dict[str, Any]]) -> None:
    for run, verdict in zip(runs, verdicts, strict=True):
        for key in run.figures.keys() & set(FIGURES):
            require_agreement(actions_file(run.policy, run.level), f"for {key}, {who}", verdict[key], run.figures[key])


def _checked(pairs: Sequence[tuple[Path, Path]]) -> list[dict[str, Any]]:
    """Return the outcome of the check's replay for each level and its actions, once every step has been compared."""
    verdicts = []
    with tempfile.TemporaryDirectory() as folder:
        lines = traces("check", folder, *(path for pair in pairs for path in pair)).splitlines()
        for number, ((level, actions), line) in enumerate(zip(pairs, lines, strict=True)):
            trace = dict(np.load(Path(folder, f"{number}.npz")))
            _require_same_steps(level, actions, trace)
            verdicts.append(json.loads(line) | {"train_steps": trace["states"].size})
    return verdicts


def _require_same_steps(level: Path, actions: Path, trace: dict[str, Array]) -> None:
    simulation = StepByStep(load_railway(level))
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
            if not np.all(abs(values - trace[key][step]) <= TOLERANCE):
                raise SystemExit(f"{actions}: the {key} differ after step {step + 1}")
