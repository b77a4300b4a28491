about: On stations, for alphazero. The observation that its search needs.

auto:
  algo: alphazero

settings:
  # A search needs values that know where the other trains are bound.
  obs: routes
