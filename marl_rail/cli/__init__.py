"""The command line, where Hydra turns `key=value` words into a job's dataclass."""
