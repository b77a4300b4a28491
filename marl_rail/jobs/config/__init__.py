"""Check, convert and store the keys of a job."""
