"""The tables of a line are read and written here: track, timetable, state, disruptions and schedule."""
