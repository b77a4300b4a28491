"""JSON files hold Flatland levels or DISPLIB problems. Their content tells which."""

from pathlib import Path

from marl_rail.errors import naming, require
from marl_rail.formats.displib import is_problem, is_solution, problem_of
from marl_rail.formats.files import in_natural_order
from marl_rail.formats.json_files import is_json, read_json
from marl_rail.formats.levels import LevelFolder, level_of
from marl_rail.railway.level import Level
from marl_rail.railway.problem import DispatchingProblem
from marl_rail.railway.problem_track import ProblemFolder

OUR_RESULTS = "results.json", "solution.json"


def benchmark_files(folder: Path) -> list[Path]:
    return in_natural_order([path for path in folder.iterdir() if is_json(path) and path.name not in OUR_RESULTS])


def read_benchmark_file(path: Path) -> Level | DispatchingProblem:
    content, name = read_json(path), path.name[: path.name.lower().rindex(".json")]
    with naming(path):
        require(not is_solution(content), "this is a DISPLIB solution; give its problem")
        return problem_of(content, name) if is_problem(content) else level_of(content, name)


def read_benchmark_folder(folder: Path) -> LevelFolder | ProblemFolder:
    read = [read_benchmark_file(path) for path in benchmark_files(folder)]
    levels = tuple(each for each in read if isinstance(each, Level))
    problems = tuple(each for each in read if isinstance(each, DispatchingProblem))
    with naming(folder):
        require(not (levels and problems), "it holds both Flatland levels and DISPLIB problems; keep one kind")
        return LevelFolder(levels) if levels else ProblemFolder(problems)
