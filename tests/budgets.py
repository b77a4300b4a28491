from marl_rail.sim.rulebooks.routing import Routing


def validate_on_few_starts():
    """The usual thousand would take most of a test's brief training. The tests of the wheel keep them."""
    usual = Routing.validation
    Routing.validation = staticmethod(lambda railway: (railway, min(100, usual(railway)[1])))
