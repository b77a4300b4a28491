"""The check of a schedule, which shares no code with the simulator."""
