"""These are the source papers' tables and policy search, on the local observation."""
