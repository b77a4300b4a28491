"""Lines and branching networks with a timetable."""
