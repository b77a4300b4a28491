"""Log a figure of your own, stop early, and evaluate three checkpoints: python examples/steer_a_run.py"""

import marl_rail

probe = marl_rail.batch_env("station", "vector", size=256, split="validation")


def watch_waiting(progress: marl_rail.Progress) -> None:
    """Log how often the policy waits in some fixed states, and stop once it is good enough."""
    actions = progress.policy.choose(probe.observations, probe.masks)
    progress.log(share_of_waits=(actions == 0).mean())
    if progress.validation["success_rate"] > 0.7:
        progress.stop()


run = marl_rail.train_policy(
    obs="vector",
    steps=4000,
    validation={"times": 40, "episodes": 200},
    callbacks=[watch_waiting],
    keep_checkpoints=40,
    compare=["safe"],
)
kept = run.checkpoints
marl_rail.evaluate_policies({"first": kept[0], "middle": kept[len(kept) // 2], "last": kept[-1]}, episodes=200)
