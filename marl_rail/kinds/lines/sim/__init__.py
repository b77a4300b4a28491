"""The rules under which trains follow a timetable along a line."""
