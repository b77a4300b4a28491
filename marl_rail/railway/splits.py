"""Which episodes are for training, for validation and for testing."""

import zlib
from collections.abc import Iterable, Mapping
from typing import TypeVar

from marl_rail.errors import require, require_one_of

ANY_START, TRAINING_START, TEST_START, VALIDATION_START = range(4)
SPLITS = {"train": TRAINING_START, "validation": VALIDATION_START, "test": TEST_START}
COLOUR_ROUNDS = 4
HELD_OUT_LAYOUTS = 4  # one generated layout in so many is kept for the test

Node = TypeVar("Node")


def split_number(split: str | int | None, held_out: bool = False) -> int:
    """Return the number of a split that is given by name or by number. `held_out` is another way to say "test"."""
    if held_out:
        require(split in (None, "test"), f"held_out=True means split='test', not {split!r}")
        return TEST_START
    if split is None:
        return ANY_START
    if type(split) is int and ANY_START <= split <= VALIDATION_START:
        return split
    require_one_of("split", split, SPLITS)
    return SPLITS[str(split)]


def split_of(fingerprint: int, test_one_in: int) -> int:
    """Return the split of a start or a layout. Validation gets half as many as the test."""
    if fingerprint % test_one_in == 0:
        return TEST_START
    return VALIDATION_START if fingerprint % (2 * test_one_in) == 1 else TRAINING_START


def colour_hash(beside: Mapping[Node, Iterable[Node]], colours: Mapping[Node, int]) -> int:
    """Return a hash of a graph that does not depend on the names of its nodes (Weisfeiler-Leman colours)."""
    for _ in range(COLOUR_ROUNDS):
        colours = {
            node: zlib.crc32(repr((colours[node], sorted(colours[other] for other in others))).encode())
            for node, others in beside.items()
        }
    return zlib.crc32(repr(sorted(colours.values())).encode())
