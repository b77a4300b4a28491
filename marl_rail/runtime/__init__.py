"""The machine: cores, threads, clusters, clocks and Ctrl-C."""
