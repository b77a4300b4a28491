"""A kind joins a rulebook to all else that differs between railways. Each kind has one file here."""
