"""The kinds of railway. Each is a package with its rulebook and all else that only it needs."""
