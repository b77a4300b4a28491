"""Track for trains that choose their routes: graphs of signals, grids, and the shortest routes through them."""
