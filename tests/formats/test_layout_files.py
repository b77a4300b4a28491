"""Edge lists and GraphML as layouts, and what is said of a file that is no layout."""

from pathlib import Path

import networkx as nx
import pytest

from marl_rail import InputError, load_railway
from marl_rail.jobs.convert import ConvertConfig, convert

pytestmark = pytest.mark.needs("stations")

MATRIX = "signal,in,fork,fast,loop\nin,0,30,0,0\nfork,-30,0,40,55\nfast,0,-45,0,0\nloop,0,-55,0,0\n"
TIMETABLE = "train,station,arrival,departure\nup,Oak,8:00,8:00\nup,Elm,8:10,8:10\n"


def loaded(text, name="own.csv", **keys):
    Path(name).write_text(text)
    return load_railway(name, **keys)


def tracks(railway):
    return {resource.name: resource.tracks for resource in railway.layout.resources}


@pytest.mark.parametrize("header", ["from,to,seconds", "Source,Target,Weight", "from_node,to_node,Seconds"])
def test_an_edge_list_gives_the_layout_of_its_matrix(header):
    edges = loaded(f"{header},seconds_back\nin,fork,30,\nfork,fast,40,45\nfork,loop,55,", timing="seconds")
    assert edges.layout == loaded(MATRIX, timing="seconds").layout


def test_seconds_without_effect_are_named(caplog):
    assert {place.duration for place in loaded("from,to,seconds\n1,2,3\n2,3,4\n3,4,5").layout.places} == {1}
    assert "the column seconds is ignored" in caplog.text


def test_an_edge_list_with_tracks_or_both_directions_is_a_network_of_stations():
    assert tracks(loaded("from,to,tracks\nOak,Elm,2.0")) == {"Oak": 1, "Elm": 1, "Oak-Elm": 2}
    assert tracks(loaded("from,to\nOak,Elm\nElm,Oak")) == {"Oak": 1, "Elm": 1, "Oak-Elm": 1}


@pytest.mark.needs("lines")
def test_an_edge_list_takes_a_timetable():
    Path("day.csv").write_text(TIMETABLE)
    (train,) = loaded("from,to\nElm,Oak", timetable="day.csv").trains
    assert len(train.itinerary) == 3


@pytest.mark.needs("lines")
def test_a_timetable_with_origins_and_destinations_is_no_edge_list():
    rows = "up,Oak,,0800,Oak,Elm\nup,Elm,0810,,Oak,Elm"
    assert loaded(f"Oak,to,Elm\nservice,stop,arr,dep,origin,destination\n{rows}").trains[0].name == "up"


def test_names_that_are_spelled_in_two_ways(caplog):
    layout = loaded("from,to\n1,2.0\n2,Fork\nFORK,3").layout
    assert [point.name for point in layout.points] == ["1", "2", "Fork", "FORK", "3"]
    assert "row 4: FORK is taken for another name than Fork" in caplog.text


def test_a_matrix_may_call_its_signals_source_and_target():
    layout = loaded(",source,target\nsource,0,5\ntarget,0,0").layout
    assert [point.name for point in layout.points] == ["source", "target"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,seconds\na,b,5\na,b,6", "row 3: the track a-b is in row 2 already"),
        ("from,to,seconds\na,b,5\nb,a,6\nb,c,1", "row 3: row 2 has this track the other way"),
        ("from,to,seconds\na,a,5\na,b,5", "row 2: the track joins a to itself"),
        ("from,to,seconds\na,b,soon", "row 2: seconds 'soon' is not a number"),
        ("from,to,seconds\na,b,1\nb,c,1\nc,a,1", "own.csv: signals .* form a loop"),
        ("from,to\na,b", "timing=seconds needs a column seconds"),
        ("from,to,tracks\na,b,1\nb,a,2", "row 3: row 2 gives it other tracks"),
        (MATRIX.replace("\nloop", "\nlopo"), "row 5: 'lopo' is not in the header, row 1; is it loop?"),
        (MATRIX + "Total,30,75,40,55", "row 6: 'Total' is not in the header"),
        (MATRIX + "fork,0,0,0,0", "row 6: 'fork' is in row 3 already"),
        (MATRIX.rpartition("loop,")[0], "row 1: the column loop has no row"),
        (",a,b,c\na,0,2,5\nb,0,0,3\nc,0,0,0", "between neighbouring signals, and these entries join everything"),
        (",a,b,c\na,0,2,5\nb,2,0,3\nc,5,3,0", "every pair of signals has an entry"),
    ],
)
def test_a_wrong_edge_list_or_matrix_names_the_row_and_the_cell(text, message):
    with pytest.raises(InputError, match=message):
        loaded(text, timing="seconds")


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("train_no,block,in,out,stops,wait,way\nT,Oak-Elm,8:00,8:20,1,2,up", "for train, but none for station, arr"),
        ("train,block,entry_time,exit_time\nT,Oak-Elm,8:00,8:20", "a column for train, but none"),
        ("train,from,to\nT,Oak,Elm", "a column for train, but none"),
        ("station,tracks\nOak,2\nElm,2", "a column for station, but none for train, arrival, departure"),
        ("left,right,metres\nOak,Elm,900\nElm,Ash,700", "no reader fits"),
    ],
)
def test_a_table_that_fits_no_reader_is_told_what_each_needs(text, found):
    with pytest.raises(InputError, match=found) as caught:
        loaded(text)
    for tried in ("a matrix", "an edge list", "a timetable", "a printed timetable"):
        assert f"tried as {tried}, which needs" in str(caught.value)
    assert "no train has a time" not in str(caught.value)


def test_a_directed_graphml_file_gives_the_layout_of_its_matrix(caplog):
    graph = nx.DiGraph()
    graph.add_nodes_from((f"n{k}", {"label": name, "x": k}) for k, name in enumerate(("in", "fork", "fast", "loop")))
    graph.add_edge("n0", "n1", seconds="30", colour="red")
    graph.add_edge("n1", "n2", seconds="40", seconds_back=45)
    graph.add_edge("n1", "n3", seconds="55")
    nx.write_graphml(graph, "own.graphml")
    assert load_railway("own.graphml", timing="seconds").layout == loaded(MATRIX, timing="seconds").layout
    assert "the node attribute x is ignored" in caplog.text
    assert "the edge attribute colour is ignored" in caplog.text


def test_an_undirected_graphml_file_has_stations_and_takes_defaults():
    graph = nx.Graph(node_default={"tracks": 2})
    graph.add_node("Oak", tracks=3)
    graph.add_edge("Oak", "Elm")
    nx.write_graphml(graph, "own.graphml")
    assert tracks(load_railway("own.graphml", trains=1)) == {"Oak": 3, "Elm": 2, "Oak-Elm": 1}


def graphml(body, before=""):
    return f'{before}<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{body}</graphml>'


EDGE = '<edge source="a" target="b"/>'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (graphml("<graph>&b;</graph>", '<!DOCTYPE g [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]>'), "entity is not allowed"),
        (graphml("<graph>"), "not valid GraphML: mismatched tag"),
        (graphml('<key id="k" attr.name="x" attr.type="odd"/><graph/>'), "not valid GraphML"),
        (graphml("<graph/><graph/>"), "this file has 2"),
        (graphml(f"<graph>{EDGE}{EDGE}</graph>"), "a multigraph is not supported"),
        (graphml("<graph/>"), "no stations"),
        (" " * 2000, "the limit is"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_wrong_graphml_file_is_refused(text, message, monkeypatch):
    monkeypatch.setattr("marl_rail.formats.graphml.MAX_BYTES", 1000)
    with pytest.raises(InputError, match=f"own.graphml: .*{message}"):
        loaded(text, "own.graphml")


def test_an_undirected_graph_refuses_seconds_and_takes_whole_floats():
    graph = nx.Graph()
    graph.add_edge("Oak", "Elm", seconds=300, tracks=2.0)
    assert tracks(load_railway(graph, trains=1))["Oak-Elm"] == 2
    with pytest.raises(InputError, match="timing=seconds does not apply to an undirected graph"):
        load_railway(graph, trains=1, timing="seconds")
    graph.add_edge("Oak", "Elm", tracks=1.5)
    with pytest.raises(InputError, match="Oak-Elm needs a whole number"):
        load_railway(graph, trains=1)


@pytest.mark.needs("flatland")
@pytest.mark.parametrize("name", ["Level_0.pkl", "level.PKL.gz", "level.mpk"])
def test_a_pickle_is_never_opened(name, monkeypatch):
    path = Path("levels", name)
    path.parent.mkdir()
    path.write_bytes(b"anything")
    monkeypatch.setattr(Path, "open", lambda *_, **__: pytest.fail("a file is opened"))
    for read in (load_railway, lambda given: load_railway(given.parent)):
        with pytest.raises(InputError, match=r"never opened.*save_flatland"):
            read(path)
    with pytest.raises(InputError, match="save_flatland"):
        convert(ConvertConfig(str(path), out="out"))
