"""Tell whether `env=` names a Flatland level, a folder of them, or generated ones."""

from marl_rail.formats.environments.request import Request


def recognises(request: Request) -> bool:
    return request.spec.random_levels is not None or bool(request.json_files)
