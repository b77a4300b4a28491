"""Flatland's levels and actions are read and written here."""
