"""Timetables and circuits share these rules for trains with a fixed way."""
