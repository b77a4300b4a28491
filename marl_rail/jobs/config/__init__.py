"""The keys of a job are checked, converted and stored here."""
