"""From track and timetable to operations: the movements that a train can make, its journey, and the problem."""
