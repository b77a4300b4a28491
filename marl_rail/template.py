"""Write a workbook for a railway of your own, with an example and a comment on every column.

python -m marl_rail.template out=my_railway.xlsx                   (a freight operation with circuits)
python -m marl_rail.template kind=signalled out=my_station.xlsx    (a signalled railway)
"""

from marl_rail.cli import commands
from marl_rail.jobs.template import TemplateConfig, template

if __name__ == "__main__":
    commands.run("template", TemplateConfig, template, __doc__)
