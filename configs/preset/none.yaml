about: No preset, so the learner and the observation keep their own defaults.
