"""`algo=dispatcher`: when to give way on a line."""
