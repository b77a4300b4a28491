"""Bad tables of a signalled railway get a message with the table, the row and the cause."""

import logging
from pathlib import Path

import pytest

import marl_rail
from signalled_tables import LINE, LOOP, plan_rows, played, written

TRAINS = "train,stock,from,to,enters"
ONE_TRAIN = f"{TRAINS}\nA,unit,West,East,08:00:00"
ENGINE = """trains: [{id: light, formation: [engine, wagon, wagon]}]
vehicles:
  - {id: engine, vehicle_type: traction unit, length: 20, mass: 80, speed_limit: 72, rotation_mass: 1.0,
     tractive_effort: [[0, 100000], [100, 100000]], a_braking: -0.5}
  - {id: wagon, vehicle_type: freight, length: 90, mass: 20, load_limit: 40, rotation_mass: 1.0}
"""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"signals": "node,direction\nw,east\nElm,east"}, r"signals.csv, row 3: the signal at Elm is on no track"),
        ({"signals": "node,direction\nw,up"}, r"signals.csv, row 2: a direction is east or west, not up"),
        ({"signals": None}, r"the table signals is missing"),
        (
            {"track": LOOP["track"] + "\ne,w,10,40,,"},
            r"track.csv, row 10: the tracks through .* lead round in a circle",
        ),
        (
            {"track": LOOP["track"].replace(",2,Mill", ",1,Mill")},
            r"track.csv, row 6: platform 1 of Mill is in two places",
        ),
        (
            {"track": LOOP["track"].replace("metres", "length (km)")},
            r"track.csv: the column length \(km\) must be in metres",
        ),
        ({"track": LOOP["track"].replace("3000,72", "3000,0", 1)}, r"track.csv, row 2: kmh must be 5 or more"),
        (
            {"trains": f"{TRAINS}\nA,long,West,East,08:00", "stops": "train,station\nA,Mill"},
            r"stops.csv, row 2: platform 1 of Mill is too short for train A: it has 300 m, and long is 600 m long",
        ),
        ({"stops": "train,station,platforms\nA,Mill,3"}, r"stops.csv, row 2: Mill has no platform 3; it has 1, 2"),
        ({"stops": "train,station\nA,Mill\nA,Mill"}, r"stops.csv, row 3: train A cannot reach its stop at Mill"),
        ({"stops": "train,station\nC,Mill"}, r"stops.csv, row 2: unknown train C"),
        ({"stops": "train,station,min_halt\nA,Mill,0:30"}, r"row 2: min_halt '0:30' could be minutes or hours"),
        ({"stops": "train,station,min_halt (min)\nA,Mill,2"}, r"the column min_halt \(min\) must be in seconds"),
        (
            {"stops": "train,station,departure\nA,Mill,07:59"},
            r"row 2: departure 07:59 lies before the train's previous",
        ),
        ({"stops": "train,station,departure\nA,Mill,300"}, r"row 2: departure 300 could be seconds or a time of day"),
        ({"trains": f"{TRAINS}\nA,unit,West,West,08:00"}, r"trains.csv, row 2: train A cannot reach West"),
        ({"trains": f"{TRAINS}\nA,unit,w,East,08:00"}, r"trains.csv, row 2: unknown end or platform w"),
        ({"trains": f"{ONE_TRAIN}\nA,unit,West,East,09:00"}, r"trains.csv, row 3: train A is listed twice"),
        (
            {"trains": f"{TRAINS},forms\nA,unit,Mill,Mill,08:00,B\nB,unit,Mill,Mill,09:00,A"},
            r"trains.csv, row 2: there is a circle of turnarounds: A, B, A",
        ),
        (
            {"trains": f"{TRAINS},forms\nA,unit,West,East,08:00,B\nB,unit,Mill,West,09:00,"},
            r"row 2: it leaves the railway",
        ),
        (
            {"trains": f"{TRAINS},forms\nA,unit,West,1,08:00,B\nB,unit,2,West,09:00,"},
            r"row 2: B does not begin at a platform",
        ),
        ({"connections": "from_train,to_train,station,seconds\nA,B,Mill,60"}, r"row 2: train A does not stop at Mill"),
        ({"stock": "stock,file\nunit,none.yaml"}, r"stock.csv, row 2: there is no file"),
        ({"trains": TRAINS + "\nA,unit,West,East,08:00" * 5001}, r"trains.csv: more than 5,000 trains"),
    ],
)
def test_a_bad_table_is_named_with_its_row_and_the_cause(changes, message):
    with pytest.raises(marl_rail.InputError, match=message):
        marl_rail.load_railway(written(LOOP, **changes))


def test_stock_from_a_railtoolkit_file_runs_by_its_tractive_effort_and_may_be_too_weak():
    level = LINE["track"].replace("kmh", "kmh,gradient")
    stops = {"track": level.replace("kmh,gradient", "kmh,gradient,platform").replace("1000,72", "1000,72,,Beech")}
    path = written(LINE, stock="stock,file\nunit,light.yaml", stops="train,station\nA,Beech", **stops)
    (path / "light.yaml").write_text(ENGINE)
    assert round(played(path).result().energy, 1) == 11.1  # 100 kN give 200 t an acceleration of 0.5 m/s²
    assert plan_rows("schedule")[-1][2] == 290
    written(LINE, stock="stock,file\nunit,light.yaml", track=level.replace("1000,72", "1000,72,60"))
    message = r"trains.csv, row 2: train A: unit is too weak for the gradient of 60 .* Alder-Beech .*track.csv, row 3"
    with pytest.raises(marl_rail.InputError, match=message):
        marl_rail.load_railway(path)


@pytest.mark.parametrize(
    ("stock", "rows", "outcome"),
    [
        (ENGINE, "[[0, 72, 0], [2000, 72, 0]]", 140),
        (ENGINE, "[[500, 36, 0], [1500, 160, 0], [3500, 160, 0]]", 20 + 110 + 20 + 55 + 40),
        (ENGINE, "[[0, 72, 60], [2000, 72, 0]]", "too weak for the gradient"),
        (ENGINE, "[[0, 72, 0], [0, 72, 0]]", "row 1: the positions must rise"),
        (ENGINE, "[[0, 72], [10, 72]]", "row 1: it must be a list of 3 numbers"),
        (
            ENGINE.replace("mass: 80, ", ""),
            "[[0, 72, 0], [10, 72, 0]]",
            "vehicle engine: mass must be a number above 0",
        ),
        (ENGINE.replace("[engine,", "[motor,"), "[[0, 72, 0], [10, 72, 0]]", "motor, which is not among the vehicles"),
        ("paths: []", "[[0, 72, 0], [10, 72, 0]]", "no railtoolkit file with trains"),
    ],
)
def test_running_time(stock, rows, outcome):
    Path("stock.yaml").write_text(stock)
    Path("path.yaml").write_text(f"paths: [{{characteristic_sections: {rows}}}]")
    if isinstance(outcome, str):
        with pytest.raises(marl_rail.InputError, match=outcome):
            marl_rail.running_time("stock.yaml", "path.yaml")
    else:
        assert marl_rail.running_time("stock.yaml", "path.yaml") == pytest.approx(outcome, abs=0.05)


@pytest.mark.parametrize(
    ("enters", "due", "exit_time"),
    [
        ("8:00:07", "8:04:10", "2024-01-01T08:04:17"),
        ("2026-03-05 23:58:07", "00:02:10", "2026-03-06T00:02:17"),
        ("7", "250", "2024-01-01T00:04:17"),
    ],
)
def test_times_are_read_to_the_second(enters, due, exit_time, caplog):
    caplog.set_level(logging.WARNING, "marl_rail")
    assert played(written(LINE, trains=f"{TRAINS},due\nA,unit,West,East,{enters},{due}")).result().delay == 7
    assert Path("plan/schedule.csv").read_text().splitlines()[-1] == f"A,East,{exit_time},{exit_time},,"
    assert ("the times are seconds from midnight" in caplog.text) == (enters == "7")


def test_the_tracks_of_a_switch_share_a_section_unless_the_table_says_otherwise():
    def sections(**changes):
        return [each.name for each in marl_rail.load_railway(written(LOOP, **changes)).layout.resources[:-1]]

    assert sections() == ["West-w", "switch w", "w1-e1", "w2-e2", "switch e", "e-East"]
    named = LOOP["track"].replace("station", "station,section").replace("w,w1,50,72,,", "w,w1,50,72,,,points 7")
    assert sections(track=named)[:3] == ["West-w", "points 7", "w-w2"]
