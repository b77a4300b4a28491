"""The search on Flatland levels."""
