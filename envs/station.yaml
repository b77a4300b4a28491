# The 18-signal station of Lövétei et al. (2022). Every move takes one tick.
format: 1
layout: station.csv
trains: 4
