"""Read and write the tables of a line: track, timetable, state, disruptions and schedule."""
