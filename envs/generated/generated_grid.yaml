# A new small station in each episode, as a grid.
format: 1
random_layouts: {kind: station, form: grid, size: 3}
trains: 4
