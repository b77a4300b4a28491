"""`policy=search`: a plan of a whole timetable, improved by moves that put trains back on their earliest paths."""
