# The station of Lövétei et al. with metres, signals and a timetable. Trains enter late and halt longer at random.
format: 1
layout: station_signalled
rules:
  shift: 120
  long_halt_rate: 0.1
