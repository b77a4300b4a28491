"""Tell whether `env=` names a DISPLIB problem, or a folder of them."""

from marl_rail.formats.environments.request import Request
from marl_rail.kinds.displib.files import is_problem, is_solution


def recognises(request: Request) -> bool:
    return any(is_problem(file.content) or is_solution(file.content) for file in request.json_files)
