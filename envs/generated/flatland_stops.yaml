# A new Flatland level in each episode, with stops, time windows and the speeds of the ECML 2026 challenge.
format: 1
random_levels: {stops: true}
