"""Generated lines and timetables."""
