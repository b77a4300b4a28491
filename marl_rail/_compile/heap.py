"""A binary min-heap of integers, in an array that the caller owns."""

from marl_rail._compile.jit import inline
from marl_rail._compile.views import Array


@inline
def push(heap: Array, size: int, key: int) -> None:
    """Add a key to a heap that holds `size` keys so far."""
    slot = size
    while slot > 0 and heap[(slot - 1) >> 1] > key:
        heap[slot] = heap[(slot - 1) >> 1]
        slot = (slot - 1) >> 1
    heap[slot] = key


@inline
def pop(heap: Array, size: int) -> int:
    """Remove the smallest key and return it. `size` is the number of keys that remain."""
    smallest = heap[0]
    key = heap[size]
    slot = 0
    child = 1
    while child < size:
        child += heap[child + 1] < heap[child]
        if key <= heap[child]:
            break
        heap[slot] = heap[child]
        slot = child
        child = 2 * child + 1
    heap[slot] = key
    return int(smallest)
