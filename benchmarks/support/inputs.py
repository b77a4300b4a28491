"""The public inputs of the benchmarks are other people's files. This says where they lie, and how to get them."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, NoReturn

ROOT = Path(__file__).resolve().parents[2]
BESIDE = ROOT.parent / "shared" / "data"
DATA = BESIDE if BESIDE.is_dir() else ROOT / "inputs"
ABSENT = 2  # the exit status
MAX_NAMED = 6


class PublicInput(NamedTuple):
    """This is a public folder or file, with its usual place below `DATA`."""

    what: str
    place: str
    advice: str  # how to get it; {path} stands for where it is looked for

    def add_to(self, parser: argparse.ArgumentParser) -> None:
        """Let the command line name another place, which then is its argument `inputs`."""
        parser.add_argument(
            "inputs",
            nargs="?",
            type=lambda text: Path(text).expanduser().resolve(),
            default=DATA / self.place,
            help=f"{self.what}; by default %(default)s",
        )

    def require(self, path: Path, patterns: Iterable[str] = ()) -> None:
        """End the script with advice unless `path` exists, and holds a match for each pattern."""
        if not path.exists():
            self.give_up(path, f"{path} does not exist.")
        missing = [pattern for pattern in patterns if not any(path.glob(pattern))]
        if missing:
            more = f" and {len(missing) - MAX_NAMED} more" if len(missing) > MAX_NAMED else ""
            self.give_up(path, f"{path} lacks {', '.join(missing[:MAX_NAMED])}{more}.")

    def give_up(self, path: Path, cause: str) -> NoReturn:
        """End the script with the cause, and say how to get the input."""
        print(f"This benchmark needs {self.what}, which the project does not ship. {cause}", file=sys.stderr)
        print(self.advice.format(path=path), file=sys.stderr)
        print("If you keep your copy elsewhere, give its path as the first argument.", file=sys.stderr)
        sys.exit(ABSENT)


LINES = PublicInput(
    "the public lines",
    "lines",
    """Fetch these folders, and put them side by side in {path}:
  Konkan, Ajmer, Kanpur and HYP-1 to HYP-8, each with its perturbed_timetables, from
    https://github.com/Hastyn/Linear-Time-Deadlock-Detection (commit 4c9e2e6)
  rl-toy, basic-line-60trains and basic-line from
    https://github.com/arpit23697/Railway-Scheduling-using-RL-BTP- (commit 4214143)""",
)
PROBLEMS = PublicInput(
    "DISPLIB's problems and their best known costs",
    "displib",
    """Fetch the problems from https://github.com/displib/displib.github.io (commit 66cd9b8),
and put them in {path} as NAME.json or NAME.json.gz. The manual has the 49 whose names end in an even number, in
the families nor1 to nor5, smi, swi and wab. Beside them write best_known.csv, with the columns problem,best_known
and a row for each problem that is to be solved. The costs of 2026 are listed in data/instances.csv of
https://github.com/LLM4Rail/llm4rail.github.io (commit 1c2a8c3).""",
)
LEVELS = PublicInput(
    "the 150 levels of the Flatland 3 challenge",
    "flatland/levels",
    """Fetch solution/debug-environments/parameters_flatland_round_2_new.csv from
https://github.com/RoboEden/flatland-marl (commit 3344327), save it as round2.csv, and make the levels from it:
  make flatland
  .venv-flatland/bin/python benchmarks/in_flatland/make_levels.py round2.csv {path}""",
)
LEVELS_WITH_STOPS = PublicInput(
    "Flatland levels with stops",
    "flatland/stops/ecml",
    """The manual's 30 levels are not public, and neither are the ECML 2026 challenge's own. For others on the same map,
fetch a drawing (JSON) from competitions/competition_2026 of https://github.com/flatland-association/flatland-scenarios,
and draw traffic on it:
  python -m marl_rail.evaluate env=DRAWING.json trains=36 policy=safe episodes=5 out=runs/drawn
Then copy the files of runs/drawn/levels to {path}. Their scores do not compare with the manual's.""",
)
ITALIAN_STATION = PublicInput(
    "the problems of Schutt et al. on an Italian station",
    "italian_station",
    """Fetch the files t005-01.dzn and so on from https://github.com/ShortestPathLab/train_dispatching_benchmark
(commit 3cc7f72), and put them in {path}. Beside them write best_known.csv, with the columns
problem,sum_of_end_times,proven and a row for each problem that is to be solved.""",
)
RUNNING_TIMES = PublicInput(
    "the trains and the paths of TrainRuns.jl",
    "running_times",
    """Fetch the folders trains and paths from https://github.com/railtoolkit/TrainRuns.jl (commit 7ca94cb),
and put them in {path}. Beside them write reference.csv, with the columns train,path,seconds.""",
)
WORKBOOK = PublicInput(
    "the example workbook of the Train Operations Simulator",
    "circuits/Input example.xlsx",
    """Fetch "Input example.xlsx" from https://github.com/japlete/train-ops-sim (commit 6a2032a),
and save it as {path}.""",
)
