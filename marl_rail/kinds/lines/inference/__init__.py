"""The track that a timetable implies is worked out here."""
