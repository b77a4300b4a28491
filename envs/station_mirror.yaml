# The station with east and west exchanged.
format: 1
layout: station.csv
mirror: true
trains: 4
