"""The registry of the kinds of railway. It is the one place in which the core names a kind.

Each kind is a package, whose modules are imported when they are first needed. The core looks for these in it:

- `__init__`: `CHOICES`, which lists the kind's own observations, learners, policies, networks and rewards,
  and `BUILDS_ON`, if it imports other kinds;
- `recognition`: `recognises(request)`, which tells whether `env=` names a railway of this kind, and optionally
  `table_needs`, which tells the user what a table lacks for that;
- `kind`: `KIND`, an object of a subclass of `Kind`;
- optionally `rules`, for further keys `rules.*`, and `drawing`, if it draws its own track;
- optionally `checking`, `convert` and `template`, for the commands of those names.
"""

import importlib
import importlib.util
from collections.abc import Iterator
from types import ModuleType

from marl_rail.errors import require

# Each `Railway.kind` with its package, in the order in which they are asked to recognise a railway.
KINDS = {
    "routing": "marl_rail.kinds.stations",
    "signalled": "marl_rail.kinds.signalled",
    "circuits": "marl_rail.kinds.circuits",
    "displib": "marl_rail.kinds.displib",
    "flatland": "marl_rail.kinds.flatland",
    "timetable": "marl_rail.kinds.lines",
}
DEFAULT_KIND = "routing"  # it reads the track that no kind recognises, or says what is wrong with it


def has_module(kind: str, module: str) -> bool:
    """Tell whether the kind's package has a module of this name."""
    return importlib.util.find_spec(f"{KINDS[kind]}.{module}") is not None


def kind_module(kind: str, module: str) -> ModuleType:
    """Import a module of the kind's package."""
    require(kind in KINDS, f"the kind of railway {kind} is not installed; there are {', '.join(KINDS)}")
    return importlib.import_module(f"{KINDS[kind]}.{module}")


def kind_modules(module: str) -> Iterator[ModuleType]:
    """Yield the module of this name of each kind that has one."""
    return (kind_module(kind, module) for kind in KINDS if has_module(kind, module))


def kind_choices() -> dict[str, tuple[str, str]]:
    """Return each choice that a kind adds, such as `obs=tree`, with the module that registers it and a description."""
    return {
        choice: (f"{package}.{module}", description)
        for package in KINDS.values()
        for choice, (module, description) in importlib.import_module(package).CHOICES.items()
    }
