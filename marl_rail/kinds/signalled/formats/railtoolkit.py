"""The YAML files of railtoolkit: rolling stock and running paths."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from statistics import mean
from typing import Any

from marl_rail.errors import naming, require
from marl_rail.formats.files.yaml_files import read_yaml
from marl_rail.kinds.signalled.formats.track import MAX_GRADIENT, MAX_KMH
from marl_rail.kinds.signalled.model import GRAVITY, KMH, Stock, Stretch
from marl_rail.notices import warn

TRACTION_TYPES = "traction unit", "multiple unit"
VEHICLE_TYPES = *TRACTION_TYPES, "passenger", "freight"
PASSENGER_BRAKING = 0.375
FREIGHT_BRAKING = 0.225
HEADWIND = 15  # km/h
MAX_PATH_METRES = 5_000_000
# What TrainRuns.jl takes where a vehicle does not say.
TRACTION_ROTATING_MASS = 1.09
OTHER_ROTATING_MASS = 1.06

Vehicle = Mapping[str, Any]
Polynomial = tuple[float, float, float]


def read_stock_file(path: Path, name: str) -> Stock:
    """Read the first train of a file. It runs with every load on board."""
    content = read_yaml(path)
    with naming(path):
        formation: Any = _first(content, "trains", path).get("formation")
        vehicles = content.get("vehicles")
        require(isinstance(vehicles, list) and all(isinstance(each, dict) for each in vehicles), "it lists no vehicles")
        by_id = {str(vehicle.get("id")): vehicle for vehicle in vehicles}
        require(isinstance(formation, list) and formation, "its train has no formation")
        for each in formation:
            require(str(each) in by_id, f"the formation has {each}, which is not among the vehicles")
        return _stock(name, [by_id[str(each)] for each in formation])


def read_path_file(path: Path) -> list[Stretch]:
    """Read the first running path of a file."""
    content = read_yaml(path)
    with naming(path):
        rows = _number_rows(_first(content, "paths", path), "characteristic_sections", 3)
        require(len(rows) > 1, "characteristic_sections needs a row for the beginning, and one for the end")
        stretches = []
        for number, ((position, kmh, gradient), (end, *_)) in enumerate(pairwise(rows), 1):
            where = f"characteristic_sections, row {number}"
            require(position < end, f"{where}: the positions must rise, but {end:g} follows {position:g}")
            require(0 < kmh <= MAX_KMH, f"{where}: the limit must lie between 0 and {MAX_KMH} km/h, not {kmh:g}")
            require(abs(gradient) <= MAX_GRADIENT, f"{where}: the gradient is limited to {MAX_GRADIENT} per mille")
            stretches.append(Stretch(end - position, kmh * KMH, gradient / 1000))
        require(rows[-1][0] - rows[0][0] <= MAX_PATH_METRES, f"the path is longer than {MAX_PATH_METRES:,} m")
        return stretches


def _first(content: Any, key: str, path: Path) -> Mapping[str, Any]:
    listed = content.get(key) if isinstance(content, dict) else None
    require(
        isinstance(listed, list) and listed and isinstance(listed[0], dict), f"it is no railtoolkit file with {key}"
    )
    assert listed
    if len(listed) > 1:
        warn(f"{path}: only the first of its {len(listed)} {key} is read.")
    first: Mapping[str, Any] = listed[0]
    return first


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e9


def _number_rows(entry: Mapping[str, Any], key: str, width: int) -> list[list[float]]:
    rows = entry.get(key)
    require(isinstance(rows, list) and rows, f"{key} is missing")
    for number, row in enumerate(rows or (), 1):
        is_sound = isinstance(row, list) and len(row) == width and all(map(_is_number, row))
        require(is_sound, f"{key}, row {number}: it must be a list of {width} numbers")
    return list(rows or ())


def _figure(vehicle: Vehicle, key: str, default: float | None = None) -> float:
    """Return a figure, which must be more than 0 unless it has a default."""
    value = vehicle.get(key, default)
    is_sound = _is_number(value) and (value > 0 or (value == 0 and default == 0))
    require(is_sound, f"vehicle {vehicle.get('id')}: {key} must be a number above 0, not {value}")
    return float(value)


def _stock(name: str, formation: Sequence[Vehicle]) -> Stock:
    for vehicle in formation:
        kind = vehicle.get("vehicle_type")
        require(
            kind in VEHICLE_TYPES, f"vehicle {vehicle.get('id')}: vehicle_type is one of {', '.join(VEHICLE_TYPES)}"
        )
    units = [vehicle for vehicle in formation if vehicle["vehicle_type"] in TRACTION_TYPES]
    require(units, "its formation has no traction unit")
    require(all(unit is units[0] for unit in units), "its traction units differ, and only equal ones can be added up")
    unit = units[0]
    effort = _number_rows(unit, "tractive_effort", 2)
    require(all(one[0] < other[0] for one, other in pairwise(effort)), "the speeds of tractive_effort must rise")
    limits = [_figure(vehicle, "speed_limit") for vehicle in formation if "speed_limit" in vehicle]
    empty = [_figure(vehicle, "mass") for vehicle in formation]
    rotating = [
        _figure(vehicle, "rotation_mass", TRACTION_ROTATING_MASS if vehicle is unit else OTHER_ROTATING_MASS)
        for vehicle in formation
    ]
    carries_people = any(vehicle["vehicle_type"] in ("passenger", "multiple unit") for vehicle in formation)
    braking = unit.get("a_braking", PASSENGER_BRAKING if carries_people else FREIGHT_BRAKING)
    require(
        _is_number(braking) and abs(braking) >= 0.05, f"a_braking must be at least 0.05 m/s² in size, not {braking}"
    )
    parts = [_unit_resistance(each) for each in units]
    for kind in ("passenger", "freight"):
        parts += _trailing_resistance([vehicle for vehicle in formation if vehicle["vehicle_type"] == kind])
    constant, linear, square = (GRAVITY * sum(terms) for terms in zip(*parts, strict=True))
    return Stock(
        name,
        metres=sum(_figure(vehicle, "length") for vehicle in formation),
        speed=min([*limits, MAX_KMH]) * KMH,
        braking=abs(braking),
        kilograms=1000 * sum(map(_loaded_tonnes, formation)),
        rotating_mass_factor=sum(mass * factor for mass, factor in zip(empty, rotating, strict=True)) / sum(empty),
        effort=tuple((kmh * KMH, len(units) * newtons) for kmh, newtons in effort),
        resistance=(constant, linear / KMH, square / KMH**2),
    )


def _loaded_tonnes(vehicle: Vehicle) -> float:
    return _figure(vehicle, "mass") + _figure(vehicle, "load_limit", 0)


def _air(coefficient: float, wind: float) -> Polynomial:
    """Return coefficient * ((v + wind) / 100) ** 2 as a polynomial in v, which is in km/h."""
    return coefficient * wind**2 / 1e4, coefficient * 2 * wind / 1e4, coefficient / 1e4


def _unit_resistance(unit: Vehicle) -> Polynomial:
    """Return tonnes times per mille, which is kilograms."""
    mass = _figure(unit, "mass")
    driven = _figure(unit, "mass_traction", mass)
    rolling = driven * _figure(unit, "base_resistance", 0) + (mass - driven) * _figure(unit, "rolling_resistance", 0)
    constant, linear, square = _air(mass * _figure(unit, "air_resistance", 0), HEADWIND)
    return rolling + constant, linear, square


def _trailing_resistance(vehicles: Sequence[Vehicle]) -> list[Polynomial]:
    """Return the terms of the coaches, or of the wagons, with the means of their coefficients."""
    if not vehicles:
        return []
    tonnes = sum(map(_loaded_tonnes, vehicles))
    keys = "base_resistance", "rolling_resistance", "air_resistance"
    base, rolling, air = (tonnes * mean(_figure(vehicle, key, 0) for vehicle in vehicles) for key in keys)
    if vehicles[0]["vehicle_type"] == "freight":
        return [(base, 0, 0), _air(air, 0)]
    return [(base, rolling / 100, 0), _air(air, HEADWIND)]
