"""The one simulator: an event-driven numba kernel over flat integer arrays."""
