"""DISPLIB's rules: operations that hold several resources, and release them late."""
