"""The rows that sum up a sweep are shown here, as tables and as charts."""
