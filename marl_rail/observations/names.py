"""The names of an observation's features. Those of a group begin with its name, as in `way_0.free`."""

from collections.abc import Collection, Iterable, Mapping

from marl_rail.observations.arrays import WHOLE, Space, parts_of

FeatureNames = list[str] | dict[str, list[str]]


def group(prefix: str, names: Iterable[str]) -> list[str]:
    """Return the names of a group of features."""
    return [f"{prefix}.{name}" for name in names]


def groups(prefix: str, count: int, names: Collection[str]) -> list[str]:
    """Return the names of so many groups that follow each other, and are numbered from 0."""
    return [name for number in range(count) for name in group(f"{prefix}_{number}", names)]


def prefixed(prefix: str, meanings: Mapping[str, str]) -> dict[str, str]:
    """Return the meanings of a group of features, under their full names. `N` in the prefix stands for any number."""
    return dict(zip(group(prefix, meanings), meanings.values(), strict=True))


def feature_count(shape: tuple[int, ...]) -> int:
    """Return how many features an array has: the channels of an image, or else the length of its last axis."""
    if len(shape) == 3:
        return shape[0]
    return shape[-1] if shape else 1


def numbered_names(space: Space) -> FeatureNames:
    """Return the names `feature_0`, `feature_1` and so on, for an observation that gives no others."""
    names = {part: [f"feature_{k}" for k in range(feature_count(box.shape))] for part, box in parts_of(space).items()}
    return names.get(WHOLE, names)
