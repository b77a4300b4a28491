# A new line with its timetable in each episode, from quiet to saturated, some with branches and most with breakdowns.
format: 1
random_lines: {size: 30, trains: 48}
rules:
  breakdown_rate: [0, 0.02]
