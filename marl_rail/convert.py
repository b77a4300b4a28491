"""Turn one service day of a GTFS feed into line tables, or a file of Flatland's drawing tool into a level.

python -m marl_rail.convert source=feed.zip out=my_line
python -m marl_rail.convert source=feed_folder date=2024-05-01 route=A1,A2 out=my_line
python -m marl_rail.convert source=drawing.json out=level.json.gz

source=PATH       a feed as a .zip or a folder; or a drawing or a level as .json or .json.gz
date=YYYY-MM-DD   by default the day with the most trains
route=ID          one or more ids or short names; by default every route on rails
out=DIR           where to write stations.csv, sections.csv and timetable.csv, or the level
"""

from marl_rail.cli import commands
from marl_rail.jobs.convert import ConvertConfig, convert

if __name__ == "__main__":
    commands.run("convert", ConvertConfig, convert, __doc__)
