"""Flatland levels. This kind builds on `stations`, whose trains also choose their routes."""
