"""`algo=imitation` learns from a teacher."""
