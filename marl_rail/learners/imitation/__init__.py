"""`algo=imitation` learns from a teacher that searches."""
