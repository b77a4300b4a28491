# The railway's kind lists its presets, and the `auto` section of each says when it fits. See docs/running/presets.md.
about: The default. Take the preset that fits the railway, the learner and the observation, if one does.
