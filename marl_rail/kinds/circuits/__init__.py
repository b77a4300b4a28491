"""Freight railways, on which trains run round their circuits for months."""

CHOICES = {
    "obs=meet": ("observation", "On circuits: the two trains of a meet."),
    "algo=actor_critic": ("learners.actor_critic", "On circuits: who goes first at a meet."),
}
