"""Train dispatching problems in the DISPLIB format."""

CHOICES = {
    "obs=contests": ("observation", "On a DISPLIB problem: whom each action would hold up."),
}
