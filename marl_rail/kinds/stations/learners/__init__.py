"""Imitation learning on the `routes` observation."""
