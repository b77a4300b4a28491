"""Train dispatching problems in the DISPLIB format."""
