"""Who holds which resource in a deadlock, and who waits for it."""

from __future__ import annotations

import networkx as nx
import numpy as np

from marl_rail.render.recording import Recording
from marl_rail.render.scene import blockers
from marl_rail.render.style import PALETTE
from marl_rail.report.charts import GREY, RED, Axis, Chart, Series
from marl_rail.sim.simulation import Simulation

MAX_NODES = 40
TRAIN = "train"
RESOURCE = "resource"

Node = tuple[str, int]


def wait_graph(simulation: Simulation) -> nx.DiGraph[Node]:
    """Return the wait-for graph: from each deadlocked train to the resources that it wants, and on to their holders."""
    graph: nx.DiGraph[Node] = nx.DiGraph()
    for train in np.flatnonzero(simulation.deadlocked()).tolist():
        for resource, holder in blockers(simulation, train):
            nx.add_path(graph, [(TRAIN, train), (RESOURCE, resource), (TRAIN, holder)])
    return graph


def deadlock_chart(simulation: Simulation, title: str, recording: Recording) -> Chart:
    """Chart the knot of an episode's first deadlock, without the trains that queue behind it and would hide it."""
    graph = wait_graph(simulation)
    railway = simulation.railway
    _, first_trains = recording.first_deadlock() or (0, [])
    firsts = {(TRAIN, train) for train in first_trains}
    knot = min(nx.attracting_components(graph), key=lambda nodes: (firsts.isdisjoint(nodes), min(nodes)))
    # A train that has arrived may keep a resource for good. It is a knot by itself, so show who waits for it.
    nodes = list(nx.dfs_preorder_nodes(graph if len(knot) > 1 else graph.reverse(), min(knot)))[:MAX_NODES]
    angles = 2 * np.pi * np.arange(len(nodes)) / len(nodes)
    spots = dict(zip(nodes, zip(np.sin(angles).tolist(), np.cos(angles).tolist(), strict=True), strict=True))
    series = []
    for kind, things, shape, colour in (
        (TRAIN, railway.trains, "circles", PALETTE[0]),
        (RESOURCE, railway.layout.resources, "squares", PALETTE[1]),
    ):
        of_kind = [node for node in nodes if node[0] == kind]
        x, y = zip(*(spots[node] for node in of_kind), strict=True)
        names = [things[number].name for _, number in of_kind]
        trains = names if kind == TRAIN else None
        series.append(Series(kind.title(), x, y, colour, shape, 2.4, names, names, trains=trains))
    series += [Series(name, [np.nan], [np.nan], colour) for name, colour in (("waits for", RED), ("is held by", GREY))]
    arrows = [(spots[a], spots[b], RED if a[0] == TRAIN else GREY) for a, b in graph.subgraph(nodes).edges]
    behind = sum(kind == TRAIN and (kind, number) not in spots for kind, number in graph)
    x_axis = Axis(view=(-1.6, 1.6), hidden=True)
    y_axis = Axis(view=(-1.15, 1.25), hidden=True)
    note = f"Trains stuck behind these: {behind}." if behind else ""
    return Chart("deadlock", title, x_axis, y_axis, series, 440, note=note, arrows=arrows)
