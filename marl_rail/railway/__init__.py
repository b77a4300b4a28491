"""The railway model as plain typed data, and the builders that produce it."""
