# The station as a grid, with an action for each of the four directions.
format: 1
layout: station_grid.txt
trains: 4
