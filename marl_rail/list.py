"""List the environments, observations, learners, presets, policies, networks and rewards that can be chosen by name.

python -m marl_rail.list
python -m marl_rail.list plugins=[mine]    (with those that your modules or .py files register)
"""

from marl_rail.cli import commands
from marl_rail.jobs.listing import ListConfig, list_choices

if __name__ == "__main__":
    commands.run("list", ListConfig, list_choices, __doc__)
