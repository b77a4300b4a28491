"""Running times of trains whose speed is a fraction of a place in each tick."""

from marl_rail._compile.jit import inline
from marl_rail.sim.tables import Record


@inline
def steps_to_cover(engine: Record, length: int) -> int:
    """Return the steps in which a train covers a length at its top speed. `engine` has that speed as `top`."""
    return length if engine.top == 1 else int((length + engine.top - 1) // engine.top)  # dividing is slow
