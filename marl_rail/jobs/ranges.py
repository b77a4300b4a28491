"""The size, the number of trains and the breakdown rate may each be a range, in the form `[min, max]`."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from marl_rail.errors import require
from marl_rail.formats.environments.request import Request


def range_in(key: str, value: Any, number_type: type = Integral) -> tuple[Any, Any] | None:
    """Return the ends of a range, or None if the value is no list."""
    if not isinstance(value, list | tuple):
        return None
    numbers = all(isinstance(end, number_type) and not isinstance(end, bool) for end in value)
    what = "whole numbers" if number_type is Integral else "numbers"
    is_range = len(value) == 2 and numbers and value[0] <= value[1]
    require(is_range, f"a range of {key} is [least,most], with two {what}, not {list(value)}")
    plain = int if number_type is Integral else float
    return plain(value[0]), plain(value[1])


def rate_range_in(value: Any) -> tuple[float, float] | None:
    """Return the ends of a range of breakdown rates, or None if the value is no list."""
    ends = range_in("rules.breakdown_rate", value, Real)
    require(ends is None or (ends[0] >= 0 and ends[1] <= 1), f"rules.breakdown_rate must be from 0 to 1, not {value}")
    return ends


def with_ranges_lifted(request: Request) -> Request:
    """Move the ranges of an environment file into the request's own keys, unless those replace them."""
    spec = request.spec
    if isinstance(spec.trains, list) and spec.trains and all(isinstance(end, Real) for end in spec.trains):
        trains = spec.trains if request.trains is None else request.trains
        request = replace(request, trains=trains, spec=replace(spec, trains=None))
    for generator in ("random_layouts", "random_levels"):
        for key in ("size", "trains"):
            settings = getattr(request.spec, generator) or {}
            if isinstance(settings.get(key), list):
                value = settings[key] if getattr(request, key) is None else getattr(request, key)
                without_it: dict[str, Any] = {generator: settings | {key: None}}
                request = replace(request, spec=replace(request.spec, **without_it), **{key: value})
    return request
