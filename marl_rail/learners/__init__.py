"""Learners, one file each. All trains share one set of parameters."""
