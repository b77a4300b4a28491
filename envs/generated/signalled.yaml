# A new row of signalled stations in each episode, with mixed traffic, late entries and longer halts.
format: 1
random_signalled: {size: 5, trains: 20}
rules:
  shift: 180
  long_halt_rate: 0.1
