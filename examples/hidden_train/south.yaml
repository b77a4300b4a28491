# A slow train comes through the southern loop. Time is too short to wait outside until it has passed.
format: 1
layout: loops.txt
trains:
  - {origin: A, destination: B}
  - {origin: r2c8, heading: west, destination: A, pace: 2}
rules: {time_limit: 25}
