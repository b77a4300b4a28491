"""`algo=imitation`: learning from a teacher that searches."""
