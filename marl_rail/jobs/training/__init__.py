"""These are the parts of `train`."""
