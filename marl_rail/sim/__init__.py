"""The one simulator: an event-driven numba kernel over flat integer arrays."""

# Any kernel may be compiled for any rulebook, so the name of its cache folder must cover them all.
from marl_rail.sim.rulebooks import rail_of, rulebook_of

__all__ = ["rail_of", "rulebook_of"]
