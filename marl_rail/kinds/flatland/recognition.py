"""Tell whether `env=` names a Flatland level, a folder of them, or generated ones."""

from pathlib import Path

from marl_rail.errors import require
from marl_rail.formats.environments.request import ENVIRONMENT_SUFFIXES, LAYOUT_SUFFIXES, Request
from marl_rail.formats.tables.sheets import TEXT_SUFFIXES, WORKBOOK_SUFFIXES

PICKLE_SUFFIXES = {".pkl", ".pickle", ".mpk"}  # what flatland-rl's `RailEnvPersister` writes
OTHER_SUFFIXES = {*ENVIRONMENT_SUFFIXES, *LAYOUT_SUFFIXES, *TEXT_SUFFIXES, *WORKBOOK_SUFFIXES}  # of a usable folder


def recognises(request: Request) -> bool:
    if request.spec.random_levels is not None or request.json_files:
        return True
    path = request.path
    if path and not path.is_dir():
        refuse_pickle(path)
    elif path and not any(file.suffix.lower() in OTHER_SUFFIXES for file in path.iterdir()):
        for file in sorted(path.iterdir()):
            refuse_pickle(file)
    return False


def is_pickle(path: Path) -> bool:
    """Tell by its name alone whether a file is one that flatland-rl has saved."""
    return Path(path.name.lower().removesuffix(".gz")).suffix in PICKLE_SUFFIXES


def refuse_pickle(path: Path) -> None:
    """Raise InputError for such a file, without opening it."""
    advice = 'If you trust it, load it with flatland-rl, and call marl_rail.save_flatland(env, "level.json.gz")'
    require(not is_pickle(path), f"{path}: this file is never opened, since a pickle can run any code. {advice}")
