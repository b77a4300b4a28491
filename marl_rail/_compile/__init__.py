"""All that extends numba. It knows nothing of railways."""
