"""An observation is one array, or a dict of them. These functions handle both, with a row for each decision."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict

from marl_rail.sim.tables import Array

Space = Box | Dict
Shape = tuple[int, ...] | dict[str, tuple[int, ...]]
Seen = Any  # an array, or an ArrayDict
WHOLE = ""  # the name of the only part of an observation that is no dict


class ArrayDict(dict[str, Array]):
    """A dict of arrays that have the same rows. Any index but a name picks rows from all of them."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            return super().__getitem__(index)
        return ArrayDict({name: part[index] for name, part in self.items()})

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, str):
            super().__setitem__(index, value)
            return
        for name, part in self.items():
            part[index] = value[name]

    def copy(self) -> "ArrayDict":
        """Return a copy with arrays of its own."""
        return ArrayDict({name: part.copy() for name, part in self.items()})


def parts_of(whole: Any) -> Mapping[str, Any]:
    """Return the parts of an observation, a space or a shape by their names. One that is no dict has one part."""
    if isinstance(whole, Dict):
        return whole.spaces
    return whole if isinstance(whole, Mapping) else {WHOLE: whole}


def joined(parts: Mapping[str, Array]) -> Seen:
    """Return the observation that has these parts."""
    return parts[WHOLE] if WHOLE in parts else ArrayDict(parts)


def map_parts(change: Callable[[Array], Array], seen: Seen) -> Seen:
    """Return the observation with this change made to each of its parts."""
    return joined({name: change(part) for name, part in parts_of(seen).items()})


def shape_of(space: Space) -> Shape:
    """Return the shape of one observation, or a dict of the shapes of its parts."""
    return space.shape if isinstance(space, Box) else {name: box.shape for name, box in parts_of(space).items()}


def listed_shape(shape: Any) -> Any:
    """Return a shape as a checkpoint stores it."""
    return {name: list(part) for name, part in shape.items()} if isinstance(shape, Mapping) else list(shape)


def row_shape(seen: Seen) -> Shape:
    """Return the shape of one of these rows, as `shape_of` would."""
    return {name: part.shape[1:] for name, part in seen.items()} if isinstance(seen, Mapping) else seen.shape[1:]


def number_count(shape: Shape) -> int:
    """Return how many numbers an observation of this shape has."""
    return sum(math.prod(part) for part in parts_of(shape).values())


def holds_integers(box: Box) -> bool:
    return bool(np.issubdtype(box.dtype, np.integer))


def integer_parts(space: Space) -> list[str]:
    """Return the names of the parts that hold integers."""
    return [name for name, box in parts_of(space).items() if holds_integers(box)]


def space_with(shape: Any, integers: list[str]) -> Space:
    """Return a space without bounds, of which only the shape and the names of the integer parts are known."""
    boxes = {
        name: Box(-np.inf, np.inf, tuple(part), np.int64 if name in integers else np.float32)
        for name, part in parts_of(shape).items()
    }
    return boxes[WHOLE] if WHOLE in boxes else Dict(dict(boxes))


def padding_of(box: Box) -> int:
    """Return what fills the room that a smaller railway leaves: -1 for integers that may be negative, or else 0."""
    return -1 if holds_integers(box) and bool((box.low < 0).any()) else 0


def resized(space: Space, shape: Shape) -> Space:
    """Return a space for padded observations of this shape. It keeps the types, but has no bounds."""
    boxes = {}
    for name, box in parts_of(space).items():
        limits = np.iinfo(box.dtype) if holds_integers(box) else None
        low, high = (limits.min, limits.max) if limits else (-np.inf, np.inf)
        boxes[name] = Box(low, high, parts_of(shape)[name], box.dtype)
    return boxes[WHOLE] if WHOLE in boxes else Dict(dict(boxes))


def new_rows(space: Space, count: int) -> Seen:
    """Return room for so many observations, with any content."""
    if isinstance(space, Box):
        return np.empty((count, *space.shape), space.dtype)
    return ArrayDict({name: new_rows(box, count) for name, box in parts_of(space).items()})


def zero_rows(space: Space, count: int, float_type: Any = None) -> Seen:
    """Return so many observations of zeros. `float_type` replaces that of the parts that hold no integers."""
    parts = {}
    for name, box in parts_of(space).items():
        dtype = box.dtype if float_type is None or holds_integers(box) else float_type
        parts[name] = np.zeros((count, *box.shape), dtype)
    return joined(parts)


def padded(seen: Seen, shape: Shape, space: Space) -> Seen:
    """Return the rows, with each axis padded at its end to at least this shape. A part that is large enough stays."""
    parts = dict(parts_of(seen))
    for name, part in parts.items():
        missing = [max(0, wanted - has) for wanted, has in zip(parts_of(shape)[name], part.shape[1:], strict=True)]
        if any(missing):
            widths = [(0, 0), *((0, count) for count in missing)]
            parts[name] = np.pad(part, widths, constant_values=padding_of(parts_of(space)[name]))
    return joined(parts)


def store(rows: Seen, where: Any, seen: Seen, space: Space) -> Seen:
    """Write `seen` to `rows[where]` and return `rows`, or a larger copy of them if it did not fit."""
    if row_shape(seen) != row_shape(rows):
        rows = padded(rows, row_shape(seen), space)
        seen = padded(seen, row_shape(rows), space)
    rows[where] = seen
    return rows


def concatenated(batches: list[Seen], space: Space) -> Seen:
    """Return all rows of these batches, padded to the largest of them."""
    largest = batches[0][:0]
    for batch in batches:
        largest = padded(largest, row_shape(batch), space)
    alike = [parts_of(padded(batch, row_shape(largest), space)) for batch in batches]
    return joined({name: np.concatenate([batch[name] for batch in alike]) for name in alike[0]})


def each_row(seen: Seen) -> Any:
    """Give the observations one by one, as arrays or plain dicts."""
    if not isinstance(seen, Mapping):
        return seen
    return [dict(zip(seen, row, strict=True)) for row in zip(*seen.values(), strict=True)]


def stacked(observations: list[Any]) -> Seen:
    """Return single observations of one shape as rows."""
    names = parts_of(observations[0])
    return joined({name: np.stack([parts_of(each)[name] for each in observations]) for name in names})


def best_of(values: Array, masks: Array) -> Array:
    """Return for each row the allowed action of the highest value."""
    actions: Array = np.where(masks, values, -np.inf).argmax(axis=1)
    return actions


def highest(values: Array, masks: Array) -> Array:
    """Return for each row the highest value of an allowed action."""
    best: Array = np.where(masks, values, -np.inf).max(axis=1)
    return best
