"""What `template` writes for a freight operation: the bundled one, with a comment on every column."""

from marl_rail.bundled import LAYOUTS
from marl_rail.kinds.circuits.tables import CLOSED, OPEN, START, STATIONS

START_HEADER = ["Circuit name", "Origin", "Destination", "Minutes to arrival", "Minutes to departure"]
EXAMPLE = LAYOUTS / "circuits"
SHEETS = {CLOSED: [], OPEN: [], STATIONS: [], START: [START_HEADER]}  # in this order, before the other examples
COMMENTS = {
    "Circuit name": "The name of the sheet that holds this circuit's itinerary.",
    "N trains": "How many trains run this circuit, round and round.",
    "Frequency (h)": "Hours from one departure to the next.",
    "1st train schedule": "When the first train departs: hours from the start, or a time such as 02:00.",
    "Max trains": "A departure is left out while this many trains of the circuit are running.",
    "Station name": "As the itineraries spell it.",
    "Switch tm waiting train": "Minutes that a meet here adds to the next run of the train that waited. Optional.",
    "Switch tm priority train": "Minutes that a meet here holds up the train that arrives. Optional.",
    "Trains in station by direction": "Tracks for the trains from each neighbouring station. Directions share none.",
    "Graph section": "The train graphs that show this station, with ; between them. Optional.",
    "Location per section": "Its kilometre in each of those graphs, in the same order.",
    "Origin": "Where this step starts: at the destination of the one before. A closed circuit ends where it began.",
    "Destination": "The next station.",
    "Travel tm": "Minutes from the origin to the destination.",
    "Process tm": "Minutes of loading or other work at the destination, for one train at a time. Optional.",
    "Terminal block tm": "Minutes after that work in which the destination can process no other train. Optional.",
    "Priority operator": "Yes: on this step, opposing trains without priority give way. Only equals are dispatched.",
    "Double track": "Yes: each direction has its own track. All steps between the same two stations must agree.",
    "Travel tm sd": "The standard deviation of the travel time, in minutes. Leave it empty for a fixed time.",
    "Process tm sd": "The same for the process time.",
    "Minutes to arrival": "For a train that is on its way. Trains of closed circuits without a row start at random.",
    "Minutes to departure": "For a train that stands at the origin: when it is ready to leave.",
}
