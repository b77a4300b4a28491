"""The kinds of railway are listed here."""

from collections.abc import Mapping
from typing import Any

from marl_rail.formats.environments.request import Request
from marl_rail.jobs.kind import Kind
from marl_rail.kinds.circuits.kind import CircuitsKind
from marl_rail.kinds.displib.kind import DisplibKind
from marl_rail.kinds.flatland.kind import FlatlandKind
from marl_rail.kinds.lines.kind import TimetableKind
from marl_rail.kinds.stations.kind import RoutingKind
from marl_rail.railway.model import Railway
from marl_rail.report.measure import Measure
from marl_rail.sim.registry import RULEBOOKS

KINDS: dict[str, Kind] = {}


def register_kind(kind: Kind) -> None:
    """Make a kind known to all jobs, and its rulebook to the simulator."""
    KINDS[kind.name] = kind
    RULEBOOKS[kind.name] = kind.rulebook


def kind_of(railway: Railway) -> Kind:
    """Return the kind that the railway names."""
    return KINDS[railway.kind]


def kind_that_reads(request: Request) -> Kind:
    """Return the latest kind that recognises the request."""
    return next(kind for kind in reversed(KINDS.values()) if kind.recognises(request))


def measure_in(summary: Mapping[str, Any]) -> Measure:
    """Return the measure of a summary that was read from results.json."""
    return next(kind.measure for kind in KINDS.values() if kind.measure.name in summary)


register_kind(RoutingKind())  # it takes all that no other kind recognises
register_kind(TimetableKind())
register_kind(FlatlandKind())
register_kind(DisplibKind())
register_kind(CircuitsKind())
