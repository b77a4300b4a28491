"""Freight railways, on which trains run round their circuits for months."""
