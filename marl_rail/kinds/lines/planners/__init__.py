"""Planners and dispatching rules for lines."""
