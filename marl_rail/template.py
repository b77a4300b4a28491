"""Write a workbook for a freight operation of your own, with an example and a comment on every column.

python -m marl_rail.template out=my_railway.xlsx
"""

from marl_rail.cli import commands
from marl_rail.kinds.circuits.template import TemplateConfig, template

if __name__ == "__main__":
    commands.run("template", TemplateConfig, template, __doc__)
