# A new single-track line through three stations in each episode, with trains from both sides.
format: 1
random_layouts: {kind: corridor, form: graph, size: 3}
trains: 12
