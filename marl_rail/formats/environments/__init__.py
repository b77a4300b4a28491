"""What `env=` names is found and described here, for a kind of railway to read."""
