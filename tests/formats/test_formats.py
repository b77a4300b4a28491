"""Users' railways: what loads, and what is said when it does not."""

from collections import Counter

import networkx as nx
import pytest

from marl_rail import InputError, load_railway
from railways import played

TABLES = {
    "stations.csv": "station,tracks\nAré,2\nBö,3\nCé,2\n",
    "sections.csv": "from,to,tracks\nAré,Bö,1\nBö,Cé,2\n",
    "timetable.csv": "train,station,arrival,departure,priority\n"
    "1,Aré,2024-03-01 23:50,2024-03-01 23:55,1\n"
    "1,Bö,2024-03-02 00:05:59,2024-03-02 00:06,1\n"
    "2,Bö,2024-03-01 23:50,2024-03-01 23:56,2\n"
    "2,Aré,2024-03-02 00:06,2024-03-02 00:06,2\n",
}


def write_line(folder, change=lambda text: text, encoding="utf-8"):
    for name, text in TABLES.items():
        (folder / name).write_bytes(change(text).encode(encoding))
    return folder


@pytest.mark.needs("lines")
def test_a_minimal_line(tmp_path):
    railway = load_railway(write_line(tmp_path), rules={"shift": 0})
    assert [(r.name, r.tracks) for r in railway.layout.resources] == [
        *[("Aré", 2), ("Bö", 3), ("Cé", 2)],
        *[("Aré-Bö", 1), ("Bö-Cé", 2)],
    ]
    assert [leg[1:4] for leg in railway.trains[0].itinerary] == [(5, 5, 5), (10, None, None), (1, 16, 16)]
    assert played(railway).result().delay == (10 + 10) / 2 / 4


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str, "utf-8-sig"),
        (str, "utf-16"),
        (lambda text: text.replace(",", ";").replace("\n", "\r\n"), "cp1252"),
        (lambda text: text.replace(",", "\t"), "utf-8"),
        (lambda text: "Winter plan\n\n" + text.replace("\n", ",\n,,\n").replace("tracks", " Tracks "), "utf-8"),
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, change, encoding):
    clean = load_railway(write_line(tmp_path))
    other = load_railway(write_line(tmp_path, change, encoding))
    assert (other.layout, other.trains, other.epoch) == (clean.layout, clean.trains, clean.epoch)


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Bö,3", "Bö,0", "stations.csv, row 3: tracks must be a whole number of 1 or more, not 0"),
        ("Bö,3", "Bö,many", "stations.csv, row 3: tracks 'many' is not a number"),
        ("Cé,2\n", "Aré,2\n", "stations.csv, row 4: station Aré is listed twice"),
        ("Bö,Cé", "Bö,Dé", "sections.csv, row 3: unknown station Dé"),
        ("1,Bö,", "1,Cé,", "timetable.csv, row 2: train 1: no section joins Aré and Cé"),
        ("2,Aré,", "2,Nowhere,", "timetable.csv, row 5: unknown station Nowhere"),
        ("03-02 00:05:59", "03-01 00:05:59", "row 2: train 1 reaches Bö before it leaves Aré"),
        ("23:55", "23:45", "row 2: train 1 leaves Aré before it arrives"),
        ("2024-03-01 23:55", "01/03/2024 23:55", "row 2: departure '01/03/2024 23:55' could be 01 March or 03 January"),
        ("2024-03-02 00:06,2\n", "2924-03-02 00:06,2\n", "rows 2 and 5 lie more than 400 days apart"),
        ("00:06,2\n", "00:06,3\n", "row 5: train 2 changes its priority"),
        (",departure", ",platform", "timetable.csv: the header has no column for departure"),
    ],
)
def test_a_wrong_table_names_file_row_and_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load_railway(write_line(tmp_path, lambda text: text.replace(old, new)))


@pytest.mark.needs("stations")
def test_the_station_has_the_papers_track_circuits():
    layout = load_railway("station").layout
    assert (len(layout.points), len(layout.resources)) == (18, 13)
    switches = {resource.name for resource in layout.resources if resource.name.count("-") == 2}
    assert switches == {"3-4-5", "5-6-7", "7-8-9", "10-11-13", "12-13-14", "14-15-16"}
    assert [layout.points[end].name for end in layout.ends] == ["1", "2", "17", "18"]
    assert (load_railway("station").actions, load_railway("station_grid").actions) == (3, 5)


@pytest.mark.parametrize(
    ("name", "stations", "priorities"),
    [("toy", 5, {1: 8}), ("line60", 11, {1: 15, 2: 45}), ("line120", 11, {1: 40, 2: 80})],
)
def test_bundled_lines(name, stations, priorities):
    railway = load_railway(name)
    assert sum(resource.is_station for resource in railway.layout.resources) == stations
    assert Counter(train.priority for train in railway.trains) == priorities
    assert played(railway, safety=True).outcome == "solved"


@pytest.mark.needs("stations")
def test_an_environment_file_with_its_own_grid_and_trains(tmp_path):
    (tmp_path / "loop.txt").write_text("# a passing loop\nW--2--E\n")
    (tmp_path / "loop.yaml").write_text(
        "format: 1\nlayout: loop.txt\nrules: {headway: 0}\n"
        "trains: [{origin: W, destination: E}, {origin: E, destination: W, name: back}]"
    )
    assert played(load_railway("loop.yaml"), safety=True).now == 7


@pytest.mark.needs("stations")
def test_a_matrix_and_a_graph_give_the_same_layout(tmp_path):
    (tmp_path / "fork.csv").write_text(",a,b,c,d\na,0,5,,\nb,-5,0,7,9\nc,0,-7,0,0\nd,,,,\n")
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([("a", "b", 5), ("b", "c", 7), ("b", "d", 9)], weight="seconds")
    assert load_railway("fork.csv", timing="seconds").layout == load_railway(graph, timing="seconds").layout


@pytest.mark.needs("stations")
def test_an_undirected_graph_is_a_network_of_stations():
    graph = nx.star_graph(3)
    nx.set_node_attributes(graph, 2, "tracks")
    assert played(load_railway(graph, trains=3), safety=True).outcome == "solved"


@pytest.mark.needs("stations")
@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.txt", "# title\nA--?--B", "a.txt: row 2, column 4: '\\?' is not track"),
        ("a.txt", "A--.--B", "row 1, column 3: the track stops here"),
        ("a.txt", "A---A", "the end A appears twice"),
        ("a.txt", "", "at least two ends"),
        ("a.csv", ",a,b\na,0,5\nb,5,0", "row 2, column b: 5 needs the entry from b to a to be negative"),
        ("a.csv", ",a,b\na,0,x\nb,0,0", "row 2, column b: 'x' is not a number"),
        ("a.csv", ",a,b,c\na,0,1,0\nb,0,0,1\nc,1,0,0", "form a loop"),
        ("a.csv", ",a,b\na,0,1", "same signals"),
        ("a.yaml", "format: 2\nlayout: station.csv", "format 2 is unknown"),
        ("a.yaml", "layout: station.csv", "format: 1"),
        ("a.yaml", "format: 1\nlayout: [", "not valid YAML"),
        ("a.yaml", "format: 1\nlayout: !!python/name:os.system", "not valid YAML"),
        ("a.yaml", "format: 1\nlayout: station.csv\ntrain: 3", "a.yaml: unknown key train"),
        ("a.yaml", "format: 1\nlayout: station.csv\nrules: {headway: soon}", "headway must be of type int"),
        (
            "a.yaml",
            "format: 1\nlayout: station.csv\ntrains: [{origin: 1, destination: 2}]",
            "no route leads from 1 to 2",
        ),
        ("a.yaml", "format: 1\nlayout: missing.csv", "missing.csv"),
        ("a.pdf", "", "expected .yaml"),
    ],
)
def test_a_wrong_layout_or_environment_names_the_cause(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        load_railway(name)


PUBLIC_LINES = {
    **{"Konkan": (59, 85), "Ajmer": (52, 444), "Kanpur": (27, 190), "HYP-1": (5, 8), "HYP-2": (11, 60)},
    **{"HYP-3": (11, 120), "HYP-4": (4, 350), "HYP-6": (6, 6), "HYP-8": (22, 100), "rl-toy": (5, 8)},
    **{"basic-line": (11, 120), "basic-line-60trains": (11, 60)},
}


@pytest.mark.needs("lines")
@pytest.mark.parametrize("name", PUBLIC_LINES)
def test_public_lines_load(lines, name):
    railway = load_railway(lines / name)
    assert (sum(resource.is_station for resource in railway.layout.resources), len(railway.trains)) == PUBLIC_LINES[
        name
    ]


@pytest.mark.needs("lines")
def test_both_table_formats_give_the_same_line(lines):
    one, other = load_railway(lines / "HYP-2"), load_railway(lines / "basic-line-60trains")
    assert (one.layout, one.trains) == (other.layout, other.trains)
    assert {train.priority for train in load_railway(lines / "HYP-2", priorities="table").trains} == {1}


@pytest.mark.needs("lines")
def test_the_inconsistent_public_timetable_is_refused(lines):
    with pytest.raises(InputError, match=r"HYP-5-Timetable\.csv, row 2: unknown station I"):
        load_railway(lines / "HYP-5")


@pytest.mark.needs("lines")
def test_a_guessed_code_page_is_announced(tmp_path, caplog):
    load_railway(write_line(tmp_path))
    assert not caplog.text
    load_railway(write_line(tmp_path, encoding="cp1252"))
    assert "stations.csv: it is read as Windows-1252. It is not UTF-8" in caplog.text


@pytest.mark.needs("lines")
def test_no_break_spaces_and_exponents(tmp_path):
    def typed(text):
        return text.replace("Cé,2", "Cé,2E+00").replace("-01 ", "-01\N{NO-BREAK SPACE}")

    clean, other = load_railway(write_line(tmp_path)), load_railway(write_line(tmp_path, typed))
    assert (other.layout, other.trains) == (clean.layout, clean.trains)
