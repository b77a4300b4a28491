"""The safety masks: bookings for fixed itineraries, and a witness for free routing."""
