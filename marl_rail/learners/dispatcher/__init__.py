"""`algo=dispatcher` learns when to give way on a line."""
