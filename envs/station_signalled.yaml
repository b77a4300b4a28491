# The station of Lövétei et al. with metres, signals and a timetable. Its trains enter up to two minutes late.
format: 1
layout: station_signalled
rules:
  shift: 120
