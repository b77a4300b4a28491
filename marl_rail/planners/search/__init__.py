"""`policy=search` plans all trains, and improves the plan by moves that put a few back on their earliest paths."""
