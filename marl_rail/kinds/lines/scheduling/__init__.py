"""The parts of `schedule`."""
