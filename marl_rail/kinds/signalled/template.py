"""What `template kind=signalled` writes: the bundled station, with a comment on every column."""

from marl_rail.bundled import LAYOUTS

EXAMPLE = LAYOUTS / "station_signalled"
SHEETS: dict[str, list[list[object]]] = {
    name: [] for name in ("track", "signals", "stock", "trains", "stops", "connections")
}
COMMENTS = {
    "track.from": "The node at the track's western end. Each row points east.",
    "track.to": "The node at its eastern end. A node with track on one side only is an end of the railway.",
    "track.metres": "The length of the track.",
    "track.kmh": "Its speed limit. A train keeps to the lowest limit under its whole length.",
    "gradient": "Per mille, rising eastwards. Optional.",
    "section": "Tracks with the same name here hold one train together. Optional: by default the tracks of a switch "
    "share a section, and any other track is one of its own.",
    "platform": "The name of the platform along this track. Tracks that follow each other may share one. Optional.",
    "track.station": "The station to which that platform belongs. Optional.",
    "node": "The node at which the signal stands. A route leads from one signal to the next in the same direction.",
    "direction": "east or west: the trains for which the signal is meant.",
    "stock.stock": "The name of a type of train.",
    "stock.metres": "Its length.",
    "stock.kmh": "Its top speed.",
    "acceleration": "In metres a second squared.",
    "braking": "In metres a second squared.",
    "tonnes": "Its mass, for the energy. Optional.",
    "file": "A railtoolkit file beside this workbook, in place of all the figures. Optional.",
    "trains.train": "The name of the train.",
    "trains.stock": "Its type, from the sheet stock.",
    "trains.from": "The end at which it enters, or the platform or the station at which it begins.",
    "trains.to": "The end at which it leaves, or the platform or the station at which it ends.",
    "enters": "When its head enters the railway, or when it may leave its first platform, such as 08:05:30.",
    "due": "When it should reach its exit or its last platform. Optional: by default, when it would if it ran alone.",
    "priority": "From 1 to 10. Its delay is divided by this. Optional: by default 1.",
    "forms": "The train that its vehicles become at the platform where it ends. Optional.",
    "turnaround": "The least seconds from its arrival until that train leaves. Optional.",
    "stops.train": "A train of the sheet trains. Its stops are listed in running order.",
    "stops.station": "A station of the sheet track.",
    "arrival": "The timetabled arrival. A train may be early. Optional.",
    "departure": "It does not leave before this, and leaving later counts as delay. Optional.",
    "min_halt": "The least seconds for which it stands. Optional.",
    "platforms": "The platforms that it may use, with ; between them. Optional: by default all that are long enough.",
    "from_train": "The train whose passengers change.",
    "to_train": "The train that waits for them.",
    "connections.station": "Where they change. Both trains must stop there.",
    "seconds": "The least time from the arrival of the one to the departure of the other.",
}
