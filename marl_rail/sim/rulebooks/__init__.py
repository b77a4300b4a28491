"""One rulebook for each kind of railway. They are the only place where kinds differ."""

from weakref import WeakKeyDictionary

from marl_rail.errors import require
from marl_rail.railway.model import Railway
from marl_rail.sim.rail import Rail
from marl_rail.sim.rulebooks.circuits import Circuits
from marl_rail.sim.rulebooks.displib.rulebook import Displib
from marl_rail.sim.rulebooks.flatland.rulebook import Flatland
from marl_rail.sim.rulebooks.routing import Routing
from marl_rail.sim.rulebooks.timetable import Timetable

RULEBOOKS: dict[str, type[Rail]] = {
    "timetable": Timetable,
    "routing": Routing,
    "circuits": Circuits,
    "flatland": Flatland,
    "displib": Displib,
}

_built: WeakKeyDictionary[Railway, Rail] = WeakKeyDictionary()


def rulebook_of(railway: Railway) -> type[Rail]:
    return RULEBOOKS[railway.kind]


def rail_of(railway: Railway) -> Rail:
    if railway not in _built:
        _built[railway] = rulebook_of(railway).build(railway)
    return _built[railway]


def require_kind(railway: Railway, kinds: tuple[str, ...], who: str) -> None:
    """For a method that is made for some kinds only. No `kinds` means all."""
    needs = " or ".join(RULEBOOKS[kind].description for kind in kinds)
    require(not kinds or railway.kind in kinds, f"{who} needs {needs}, and {railway.name} has none")
