"""Each view shows one side of an episode as charts or tables."""
