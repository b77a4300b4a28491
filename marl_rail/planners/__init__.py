"""These policies need no training."""
