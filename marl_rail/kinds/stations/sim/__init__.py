"""The rules under which each train chooses its own way to its destination."""
