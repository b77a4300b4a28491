"""Flatland levels. Their trains choose their routes, so this kind builds on `stations`."""

BUILDS_ON = ("routing",)
CHOICES = {
    "obs=tree": ("observations.tree", "On a Flatland level: flatland-rl's tree."),
    "obs=ways": ("observations.ways", "On a Flatland level: what lies along each way."),
    "obs=paths": ("observations.paths", "On a Flatland level: obs=ways, and when the announced routes meet."),
    "obs=gate": ("observations.gate", "On a Flatland level: obs=paths, and what entering adds to a jam."),
    "algo=gate": ("learners.gate", "On a Flatland level: when to enter, evolved on top of a trained policy."),
    "algo.network=gated": (
        "learners.gated_network",
        "Dense layers, and a gate that keeps a train outside a Flatland level.",
    ),
    "reward=arrival": ("rewards", "On a Flatland level: for arriving, and for keeping the grid clear."),
    "reward=considerate": ("rewards", "On a Flatland level: arrival, less the waiting that a train causes."),
}
