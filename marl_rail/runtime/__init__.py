"""This package deals with the machine: cores, threads, clusters, clocks and Ctrl-C."""
