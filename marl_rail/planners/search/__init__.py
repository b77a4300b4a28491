"""`policy=search`: a plan for all trains, improved by moves that put a few back on their earliest paths."""
