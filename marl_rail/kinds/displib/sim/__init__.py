"""Under DISPLIB's rules, an operation may hold several resources, and release them late."""
