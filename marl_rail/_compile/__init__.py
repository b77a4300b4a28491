"""This package holds all that extends numba. It knows nothing of railways."""
