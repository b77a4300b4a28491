"""Runs that were killed, sweeps that meet other files, damaged data, and settings that would take very long."""

import json
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import marl_rail
from budgets import SMALL
from marl_rail import InputError, Lessons, Simulation, load_policy, load_railway

pytestmark = pytest.mark.needs("stations")

QUICK = {"episodes": 1, "figures": [], "compare": [], "wandb": {"mode": "disabled"}, "rules.patience": 3}


def test_a_run_that_was_stopped_is_no_full_seed():
    def fail(progress):
        raise KeyboardInterrupt

    marl_rail.train_policy(algo=SMALL, steps=40, seed=0, out="seeds/0", validation={"times": 2}, **QUICK)
    with pytest.raises(KeyboardInterrupt):
        marl_rail.train_policy(
            algo=SMALL, steps=40, seed=1, out="seeds/1", validation={"times": 2}, callbacks=[fail], **QUICK
        )
    with pytest.raises(InputError, match=r"seeds/1 was stopped after 20 updates.* resume=seeds/1"):
        marl_rail.evaluate_policies(["seeds"], episodes=1, figures=[])
    marl_rail.train_policy(resume="seeds/1")
    assert len(marl_rail.evaluate_policies(["seeds"], episodes=1, figures=[])["seeds"]["seeds"]) == 2


@pytest.mark.needs("lines")
def test_a_seed_reproduces_imitation_of_the_search_and_a_time_limit_is_named(caplog):
    keys = QUICK | {
        "env": "toy",
        "obs": "local",
        "algo": {"name": "imitation", "fresh": 30},
        "safety": True,
        "steps": 1,
    }
    first, second = (marl_rail.train_policy(**keys, out=out).policy.checkpoint.weights for out in "ab")
    np.testing.assert_equal(first, second)
    assert "does not reproduce" not in caplog.text
    marl_rail.train_policy(**keys, seconds=0.01, out="c")
    assert "a seed does not reproduce this run; search.iterations" in caplog.text


def test_a_sweep_keeps_the_users_summary_takes_its_flag_anywhere_and_keeps_rates_apart(command):
    Path("mine").mkdir()
    Path("mine/summary.csv").write_text("my own\n")
    keys = "rules.breakdown_rate=0,0.3", "policy=safe,greedy", "split=validation", "figures=[]", "out=mine"
    done = command("evaluate", "episodes=20", "-m", *keys)
    assert Path("mine/summary.csv.1.bak").read_text() == "my own\n"
    assert "summary.csv is yours" in done.stderr
    summary = json.loads(Path("mine/summary.json").read_text())
    assert [best["keys"] for best in summary["best"]] == [
        {"rules.breakdown_rate": "0"},
        {"rules.breakdown_rate": "0.3"},
    ]
    (greedy,) = (
        row for row in summary["rows"] if (row["policy"], row["setting"]) == ("greedy", "rules.breakdown_rate=0")
    )
    assert greedy["mean_steps"]["mean"] < 15
    command("evaluate", "-m", "seed=0,1", "episodes=1", "figures=[]", "out=mine")
    assert not Path("mine/summary.csv.2.bak").exists()


def test_lessons_with_a_flipped_bit_are_whole_or_refused():
    marl_rail.collect("generated", "graph", "safe", 5).save("lessons.npz")
    sound = Path("lessons.npz").read_bytes()
    whole = Lessons.load("lessons.npz")
    refused = Counter()
    for position in [*range(0, len(sound), 7), *range(sound.index(b"PK\x01\x02"), len(sound))]:
        Path("damaged.npz").write_bytes(sound[:position] + bytes([sound[position] ^ 0x40]) + sound[position + 1 :])
        try:
            loaded = Lessons.load("damaged.npz")
        except InputError:
            refused[position] += 1
        else:
            np.testing.assert_equal(vars(loaded), vars(whole))
    assert len(refused) > 200


@pytest.mark.parametrize(
    "change", [{"actions": np.array([99, 0])}, {"actions": np.array(["go", "wait"])}, {"masks": np.ones(2, np.int8)}]
)
def test_lessons_that_no_teacher_could_have_given_are_refused(change):
    Lessons(**vars(marl_rail.collect(obs="vector", teacher="safe", decisions=2)) | change).save("lessons.npz")
    with pytest.raises(InputError, match="the lessons are damaged"):
        Lessons.load("lessons.npz")


def test_too_many_trains_for_any_start_are_refused():
    with pytest.raises(InputError, match="found no solvable start for 100 trains; use fewer"):
        Simulation(load_railway("generated", size=30, trains=100))


@pytest.mark.needs("flatland")
def test_a_level_beyond_the_limit_is_refused_before_its_breakdowns_are_drawn():
    with pytest.raises(InputError, match=r"trains=2000 is too many .* trains times max_steps is limited to 20000000"):
        load_railway("flatland_stops", size=0, trains=2000)


@pytest.mark.needs("flatland")
def test_a_network_plays_one_level_file_twice():
    marl_rail.evaluate_policies(["safe"], env="flatland", size=0, episodes=1, figures=[], out="drawn")
    (level,) = Path("drawn/levels").iterdir()
    summary = marl_rail.evaluate_policies(["flatland"], env=level, episodes=2, figures=[], out="twice")["flatland"]
    assert summary["by_episode"][0] == summary["by_episode"][1] > 0.5


@pytest.mark.needs("flatland")
def test_safe_names_the_mask_where_it_cannot_answer_without_it(caplog):
    marl_rail.collect("station", "vector", "safe", 5)
    marl_rail.collect("flatland", "ways", "safe", 5, size=0, safety=True)
    assert "safety=true" not in caplog.text
    marl_rail.collect("flatland", "ways", "safe", 5, size=0)
    assert caplog.text.count("Give safety=true") == 1


class Reckless(marl_rail.Policy):
    """A guide that always wants to go."""

    obs = "vector"

    def choose(self, observations, masks):
        return masks[:, 1:].argmax(axis=1) + 1


def test_a_guided_search_that_persists_solves_what_its_guide_does_not():
    railway = load_railway("station")
    solved = {}
    for persist in (False, True):
        episodes = [Simulation(railway, seed) for seed in range(30)]
        load_policy("mcts", mcts={"guide": Reckless(), "iterations": 2, "persist": persist}).play(episodes)
        solved[persist] = sum(episode.outcome == "solved" for episode in episodes)
    assert solved[False] < solved[True] == 30


def test_ctrl_c_ends_a_process_that_is_stuck_in_compiled_code():
    program = """
import hashlib, signal
from marl_rail.runtime import interrupts
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell ignores it in a background job
interrupts.STUCK_SECONDS = 0.3
interrupts.exit_if_stuck_after_ctrl_c(130)
print(flush=True) or hashlib.pbkdf2_hmac("sha256", b"", b"", 2_000_000_000)
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            time.sleep(0.3)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) in (130, -signal.SIGINT)
        finally:
            process.kill()
