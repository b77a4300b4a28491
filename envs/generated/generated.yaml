# A new small station in each episode, as a graph of signals.
format: 1
random_layouts: {kind: station, form: graph, size: 3}
trains: 4
