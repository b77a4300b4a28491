"""Precedence makes "who goes first" one decision: a train goes by some way, or gives way to a named rival."""
