"""Each rulebook has a folder here, with all that only it uses."""
