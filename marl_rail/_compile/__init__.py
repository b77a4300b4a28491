"""Extensions of numba, which know nothing of railways."""
