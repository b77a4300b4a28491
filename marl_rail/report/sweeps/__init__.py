"""The summary of a sweep, as tables and as charts."""
