# The grid station with east and west exchanged.
format: 1
layout: station_grid.txt
mirror: true
trains: 4
