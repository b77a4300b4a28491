"""The one simulator is an event-driven numba kernel over flat integer arrays."""
