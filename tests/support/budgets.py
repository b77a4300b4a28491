from marl_rail.jobs.kinds.routing import RoutingKind


def validate_on_few_starts():
    """The usual thousand would take most of a test's brief training. The wheel's test of `train` keeps them."""
    usual = RoutingKind.validation

    def fewer(kind, railway):
        validation = usual(kind, railway)
        return validation._replace(episodes=min(100, validation.episodes))

    RoutingKind.validation = fewer


SMALL = {"name": "dqn", "hidden": [16], "channels": [4], "envs": 8, "batch_size": 16, "warm_up": 64}


SMALL_WORDS = [f"algo.{key}={value}" for key, value in SMALL.items()]
