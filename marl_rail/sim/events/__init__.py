"""The event-driven step moves one train at a time, and skips idle time."""
