"""These are the parts of `schedule`."""
