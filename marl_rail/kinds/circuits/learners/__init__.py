"""The learner that settles meets."""
