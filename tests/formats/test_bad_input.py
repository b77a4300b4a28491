"""Limits, mistakes and damage end in a clear error."""

import json
import sys
from pathlib import Path

import pytest

import forking
import marl_rail
from marl_rail import InputError, load_railway
from paths import ROOT

QUICK = {"obs": "vector", "steps": 1, "episodes": 1, "compare": [], "figures": [], "wandb": {"mode": "disabled"}}


@pytest.mark.needs("displib", "stations", "lines", "flatland", "circuits")
@pytest.mark.skipif(sys.platform != "linux", reason="the caps on time and memory are those of Linux")
def test_every_kind_of_file_with_random_damage_is_read_or_refused():
    done = forking.run(ROOT / "tests" / "support" / "mutating.py", [100])
    assert done.returncode == 0, done.stderr[-2000:]
    outcomes = json.loads(done.stdout)
    assert all(own["refused"] for own in outcomes.values())
    assert sum(own.get("read", 0) for own in outcomes.values()) > 150


LAUGHS = "a: &a [1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"{b}: &{b} [{f'*{a}, ' * 8}]\n" for a, b in zip("abcdefghi", "bcdefghij", strict=True)
)


@pytest.mark.needs("stations", "lines")
@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "own.yaml",
            "format: 1\nlayout: line5\nrules:\n  wait: 2\n  wait: 3\n",
            "wait is given twice, in lines 4 and 5",
        ),
        ("own.yaml", "format: 1\ntrains: [{origin: A, origin: B}]\n", "origin is given twice"),
        ("own.yaml", "trains: " + "[" * 100_000, "nested more than 20|nesting depth"),
        ("own.yaml", "trains: " + "[" * 30 + "]" * 30, "nested more than 20"),
        ("own.yaml", "trains: &a [*a]", "holds itself"),
        ("own.yaml", LAUGHS, "more than 300,000 values"),
        ("own.yaml", "format: 1\nlayout: station.csv\ntimetable: plan.csv\n", "a timetable needs a line"),
        ("own.yaml", 'format: 1\ntransitions: ["0401 0401 0401"]\ntrains: 2\n', "the map has no ends"),
        ("own.txt", ("A" + "+" * 400 + "B\n") * 400, "400 rows|401 rows.* the limits are 100,000 cells of track"),
        ("own.txt", "A-B" + "\n" * 3000 + "." * 3000 + "C-D", "4,000,000 cells in all"),
        ("own.csv", "," * 2_000_000, "a row has more than 1,000,000"),
        ("own.csv", "a,b\n" * 3000, "limited to 2,000 signals"),
        ("own.json", "[" + "[]," * 5_000_000, "more than 8,000,000 values"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_is_refused_with_its_cause(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*({message})"):
        marl_rail.Simulation(load_railway(name))


@pytest.mark.needs("stations")
def test_yaml_keeps_names_and_numbers_as_they_are_typed():
    Path("yard.txt").write_text("W--E")
    trains = "".join(f"  - {{name: {name}, origin: W, destination: E, start: 010}}\n" for name in ("007", "NO", "1.10"))
    Path("own.yaml").write_text(f"format: 1\nlayout: yard.txt\nrules: {{slow_rate: 1e-2}}\ntrains:\n{trains}")
    railway = load_railway("own.yaml")
    assert [(train.name, train.start) for train in railway.trains] == [("007", 10), ("NO", 10), ("1.10", 10)]
    assert railway.rules.slow_rate == 0.01


@pytest.mark.needs("stations")
def test_track_that_runs_off_the_map_is_no_way_to_go():
    train = "{origin: r1c1, heading: east, destination: r1c3}"
    Path("own.yaml").write_text(f'format: 1\ntransitions: ["0401 0401 0401 0401"]\ntrains: [{train}]\n')
    assert (
        marl_rail.evaluate_policies(["greedy"], env="own.yaml", episodes=1, figures=[])["greedy"]["success_rate"] == 1
    )


@pytest.mark.needs("stations")
@pytest.mark.parametrize("algo", ["dqn", "ppo"])
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"hidden": [50_000, 50_000]}, "algo.hidden.* the limit is 200,000,000"),
        ({"hidden": [4] * 200}, "100 layers"),
        ({"batch_size": 10**8}, "batch_size must be a whole number from 1 to 1000000"),
        ({"envs": 400_000}, "algo.envs"),
    ],
)
def test_a_learner_that_is_too_large_is_refused_before_anything_is_written(algo, keys, message):
    with pytest.raises(InputError, match=message):
        marl_rail.train_policy(**QUICK, algo={"name": algo, **keys}, out="run")
    assert not Path("run").exists()


@pytest.mark.needs("stations")
@pytest.mark.parametrize("word", ["+algo.rate=1", "++colour=red", "+search.depth=2", "+wandb.notes=x"])
def test_an_added_key_is_not_dropped(command, word):
    said = command("train", word, "out=run", status=2).stderr
    assert f"unknown key {word.strip('+').partition('=')[0]}; the keys are" in said
    assert not Path("run").exists()


@pytest.mark.needs("stations", "circuits")
def test_settings_without_effect_and_a_run_too_short_to_learn_are_named(caplog, monkeypatch):
    marl_rail.train_policy(**QUICK, minutes=3, days=5, mcts={"iterations": 5}, out="run")
    for words in (
        "minutes has no effect",
        "only circuits have rules.days",
        "mcts.iterations has no effect",
        "after 1 update,",
    ):
        assert words in caplog.text
    caplog.clear()
    monkeypatch.setattr("marl_rail.learners.dqn.DQN.min_steps", 1)
    marl_rail.train_policy(**QUICK)
    assert "hardly" not in caplog.text


@pytest.mark.needs("stations")
def test_a_matrix_may_have_2000_signals_and_no_more():
    def write(signals):
        names = [f"s{signal}" for signal in range(signals)]
        Path("own.csv").write_text("\n".join([",".join(["signal", *names]), *(f"{name},0" for name in names)]))

    write(2001)
    with pytest.raises(InputError, match="limited to 2,000 signals"):
        load_railway("own.csv")
    write(2000)
    with pytest.raises(InputError, match="the graph has no track"):
        load_railway("own.csv")


@pytest.mark.needs("stations")
def test_calls_of_the_wrong_kind_say_what_is_wanted():
    with pytest.raises(InputError, match="takes a Railway, such as load_railway"):
        marl_rail.Simulation("toy")
    env = marl_rail.parallel_env("station", "vector")
    env.reset(seed=0)
    with pytest.raises(InputError, match="dict"):
        env.step([1, 1, 1, 1])


@pytest.mark.needs("lines")
def test_a_font_that_lacks_letters_is_named_once(command):
    Path("page.csv").write_text("Station,R 1\n東京,8:00\n品川,8:10", encoding="utf-8")
    said = command("schedule", "env=page.csv", "policy=safe", "figures=[png,svg]").stderr
    assert said.count("font lacks some letters") == 1
