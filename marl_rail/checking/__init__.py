"""Check plans against the rules, in plain Python. Nothing in this folder imports the simulator."""
