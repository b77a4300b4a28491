# The station with the matrix's running times. A tick is a second.
format: 1
layout: station.csv
timing: seconds
trains: 4
rules:
  wait: 20
