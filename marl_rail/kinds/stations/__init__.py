"""Stations, grids and networks, in which each train chooses its route to a destination."""

CHOICES = {
    "obs=routes": ("observations.routes", "For any station: a row for each action."),
    "imitation=routes": ("learners.route_learner", "Learns what each action costs, on obs=routes."),
}
