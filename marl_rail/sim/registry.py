"""A railway's kind names its rulebook, which is found here."""

from functools import cache
from weakref import WeakKeyDictionary

from marl_rail.errors import require
from marl_rail.kind_registry import KINDS, kind_module
from marl_rail.railway.model import Railway
from marl_rail.sim.rulebook import Rulebook

Rulebooks = tuple[type[Rulebook], ...]

_built: WeakKeyDictionary[Railway, Rulebook] = WeakKeyDictionary()


def rulebook_class(railway: Railway) -> type[Rulebook]:
    """Return the class of the railway's rulebook, without building its tables."""
    return _rulebook_class(railway.kind)


@cache
def _rulebook_class(kind: str) -> type[Rulebook]:
    rulebook: type[Rulebook] = kind_module(kind, "kind").KIND.rulebook
    return rulebook


def all_rulebooks() -> Rulebooks:
    """Return the class of each kind's rulebook. That imports every kind."""
    return tuple(map(_rulebook_class, KINDS))


def rulebook_of(railway: Railway) -> Rulebook:
    """Return the railway's rulebook, whose tables are built once and then shared."""
    if railway not in _built:
        rulebook_class(railway).check(railway)
        _built[railway] = rulebook_class(railway).build(railway)
    return _built[railway]


def runs_under(railway: Railway, rulebooks: Rulebooks) -> bool:
    """Tell whether the railway's rulebook is one of these, or builds on one."""
    return issubclass(rulebook_class(railway), rulebooks)


def require_rulebook(railway: Railway, rulebooks: Rulebooks, who: str) -> None:
    """Raise InputError unless the railway runs under one of the rulebooks that `who` is made for."""
    needs = " or ".join(rulebook.description for rulebook in rulebooks)
    require(runs_under(railway, rulebooks), f"{who} needs {needs}, and {railway.name} has none")
