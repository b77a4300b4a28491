"""Generators draw random track and random traffic from a seed."""
