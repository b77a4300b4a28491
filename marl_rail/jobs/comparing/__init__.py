"""Policies play the same episodes here, and their results are summed up and shown."""
