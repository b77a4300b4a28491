"""The check of a file of actions, by flatland-rl itself."""
