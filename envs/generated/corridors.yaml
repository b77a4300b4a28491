# A new single-track line through five stations in each episode, with trains from both sides.
format: 1
random_layouts: {kind: corridor, form: graph, size: 5}
trains: 20
