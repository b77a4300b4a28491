"""Pictures of a railway and its trains."""
