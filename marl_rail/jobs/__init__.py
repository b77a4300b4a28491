"""What the commands do, in plain Python: each job takes one dataclass."""
