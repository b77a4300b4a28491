# A new Flatland level in each episode. size=0 to 14 gives those of one test of the benchmark.
format: 1
random_levels: {}
