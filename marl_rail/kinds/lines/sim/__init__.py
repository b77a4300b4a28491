"""Under these rules, trains follow a timetable along a line."""
