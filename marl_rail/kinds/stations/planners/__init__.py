"""Planners for trains that choose their routes."""
