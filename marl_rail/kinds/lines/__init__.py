"""Lines and branching networks with a timetable."""

CHOICES = {
    "obs=traffic": ("observation", "On a line: the rivals for the next section."),
    "algo=q_table": ("learners.q_table", "On a line: Khadilkar's Q-learning."),
    "algo=sarsa": ("learners.sarsa", "On a line: Singh's Sarsa."),
    "algo=policy_search": ("learners.policy_search", "On a line: Prasad's small network, trained by CMA-ES."),
    "algo=dispatcher": ("learners.dispatcher", "On a line: when to give way."),
    "policy=forced_wait": ("planners.rules", "On a line: greedy, but do not head for a full station."),
    "policy=path_to_destination": ("planners.rules", "On a line: move only when the whole way is free."),
    "policy=tah_fp": ("planners.travel_advance", "On a line: travel advance, by priority."),
    "policy=tah_cf": ("planners.travel_advance", "On a line: travel advance, the most congested first."),
}
