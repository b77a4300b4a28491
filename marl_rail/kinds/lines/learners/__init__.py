"""Learners for lines: the dispatcher, and the published methods that it is compared with."""
