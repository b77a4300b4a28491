# A new junction in each episode.
format: 1
random_layouts: {kind: junction, form: graph, size: 3}
trains: 4
