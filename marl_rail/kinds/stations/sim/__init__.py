"""Under these rules, each train chooses its own way to its destination."""
