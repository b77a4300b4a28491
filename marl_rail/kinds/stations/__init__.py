"""Stations, grids and networks, in which each train chooses its route to a destination."""
