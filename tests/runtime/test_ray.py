"""A real Ray on loopback, with its usage reports off."""

import json
import os
import pickle
import signal
import socket
import sys
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock, patch

import numpy as np
import pytest

from budgets import SMALL
from marl_rail import InputError, load_railway
from marl_rail.errors import ClusterError
from marl_rail.formats.checkpoint import read_checkpoint
from marl_rail.jobs.comparing.comparison import compare
from marl_rail.jobs.evaluate import EvaluateConfig, evaluate
from marl_rail.jobs.playing import Episode
from marl_rail.jobs.train import train
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.jobs.training.validation import ValidationOptions
from marl_rail.learners.data_parallel import DataParallel
from marl_rail.planners.policy import Policy
from marl_rail.planners.rules import RULES
from marl_rail.report.wandb_runs import WandbOptions
from marl_rail.runtime import cluster as module
from marl_rail.runtime.cluster import Cluster
from wandb_log import of_kind, read_records

pytestmark = pytest.mark.xdist_group("ray")  # one cluster for all


@pytest.fixture(scope="module")
def cluster():
    ray = pytest.importorskip("ray", reason="the ray extra is not installed")
    with patch.dict(os.environ):
        os.environ.pop("RAY_USAGE_STATS_ENABLED", None)  # `connect` must turn them off itself
        yield Cluster("local")
    ray.shutdown()


@pytest.fixture
def address(cluster):
    return sys.modules["ray"].get_runtime_context().gcs_address


def without_times(summaries):
    return {name: {key: value for key, value in each.items() if key != "seconds"} for name, each in summaries.items()}


def trained(out, **settings):
    quiet = {"episodes": 2, "compare": [], "figures": [], "wandb": WandbOptions("disabled")}
    train(TrainConfig(**quiet, **settings, out=out))
    return read_checkpoint(Path(out))


def test_a_local_cluster_is_on_loopback_and_runs_tasks_in_order(cluster, address):
    assert address.startswith("127.0.0.1:")
    answers = list(cluster.map(lambda k: (k * k, os.getpid(), os.environ["RAY_USAGE_STATS_ENABLED"]), range(6)))
    assert [square for square, _, _ in answers] == [0, 1, 4, 9, 16, 25]
    assert all(process != os.getpid() and reports == "0" for _, process, reports in answers)


def test_local_workers_get_their_share_of_a_busy_machine(cluster):
    assert list(cluster.map(os.nice, [0])) == [os.nice(0)]


def test_a_local_ray_starts_with_what_keeps_it_from_calling_out(monkeypatch):
    def init(address, **options):
        seen.append((os.environ["RAY_USAGE_STATS_ENABLED"], (Path.home() / "ray_bootstrap_config.yaml").exists()))

    seen, home = [], Path.home()
    monkeypatch.setitem(sys.modules, "ray", Mock(is_initialized=lambda: False, init=init))
    with patch.dict(os.environ):
        os.environ.pop("RAY_USAGE_STATS_ENABLED", None)
        module.connect("local")
        assert (seen, Path.home()) == ([("0", True)], home)


@pytest.mark.parametrize(
    "settings",
    [
        {"env": "station", "policy": ["station", "random", "safe"], "episodes": 40},
        {"env": "generated", "policy": ["greedy"], "episodes": 9},
        {"env": "line60", "policy": ["line", "safe"], "episodes": 5},
        {"env": "circuits", "policy": ["first_come"], "episodes": 3, "days": 5},
    ],
    ids=lambda settings: settings["env"],
)
def test_evaluation_equals_the_local_result(cluster, settings):
    config = EvaluateConfig(**settings, seed=3, figures=[])
    assert without_times(evaluate(replace(config, ray="local"))) == without_times(evaluate(config))


@pytest.mark.needs("stations")
def test_evaluation_survives_a_killed_worker(cluster, tmp_path):
    class DiesOnce(Policy):
        def play(self, simulations):
            try:
                (tmp_path / "died").touch(exist_ok=False)
            except FileExistsError:
                return RULES["random"].play(simulations)
            return os.kill(os.getpid(), signal.SIGKILL)

    episodes = [Episode(load_railway("station"), seed) for seed in range(24)]
    spread = compare({"random": DiesOnce()}, episodes, False, cluster=cluster)["random"]
    assert (tmp_path / "died").exists()
    assert spread["by_episode"] == compare({"random": RULES["random"]}, episodes, False)["random"]["by_episode"]


def test_failures_of_workers_are_explained(cluster, monkeypatch):
    with pytest.raises(InputError, match=r"^env=nowhere is no file"):
        list(cluster.map(load_railway, ["nowhere"]))
    with pytest.raises(ClusterError, match="ZeroDivisionError"):
        list(cluster.map(lambda k: 1 / k, [0]))
    monkeypatch.setattr(module, "code_hash", lambda: "another")
    with pytest.raises(InputError, match="has another version of marl_rail"):
        list(cluster.map(abs, [0]))


@pytest.mark.parametrize(
    ("obs", "algo"),
    [
        ("local", {"name": "policy_search", "population": 4, "runs": 2}),
        ("traffic", {"name": "dispatcher", "method": "evolution"}),
    ],
    ids=["policy_search", "dispatcher"],
)
def test_a_population_evolves_as_it_does_here(cluster, obs, algo):
    settings = {"env": "toy", "obs": obs, "algo": algo, "steps": 2}
    here, spread = trained("here", **settings), trained("spread", **settings, ray="local")
    assert here.training["network"].any()
    np.testing.assert_equal(spread.training, here.training)

    config = EvaluateConfig(env="toy", policy=["here"], episodes=8, figures=[])
    with patch.object(Cluster, "map", autospec=True, side_effect=Cluster.map) as spreading:
        assert without_times(evaluate(replace(config, ray="local"))) == without_times(evaluate(config))
    assert len(spreading.call_args.args[2]) >= cluster.cores


@pytest.mark.needs("stations")
def test_workers_collect_the_dqns_experience_reproducibly(cluster, monkeypatch):
    monkeypatch.setattr("marl_rail.learners.collectors.Collector.step", None)  # so nothing is collected here
    algo = SMALL | {"envs": 40, "warm_up": 400}  # so that the first sample already has a whole transition
    settings = {"env": "station", "obs": "image", "algo": algo, "steps": 70, "ray": "local"}
    settings["validation"] = ValidationOptions(2, 2)
    first, again = (trained(name, **settings, rules={"patience": 9}) for name in ("first", "again"))
    assert first.training["updates"][0] == 70
    np.testing.assert_equal(first.training, again.training)
    rows = [json.loads(line) for line in Path("first/metrics.jsonl").read_text().splitlines()]
    assert sum(row.get("train/episodes", 0) for row in rows) > 40


def every_workers_state(learner):
    """Asks each worker as if it were the first."""
    asked = [actor.call.remote("training_state", 0, pickle.dumps(())) for actor in learner.actors._actors]
    return [pickle.loads(answer) for answer in sys.modules["ray"].get(asked)]


@pytest.mark.parametrize(
    ("settings", "decisions"),
    [
        pytest.param(
            {"obs": "vector", "algo": {"name": "ppo", "envs": 32, "batch_size": 200}},
            32 * 32,
            marks=pytest.mark.needs("stations"),
            id="ppo",
        ),
        pytest.param(
            {"env": "line60", "algo": {"name": "rollout", "envs": 4}, "obs": "timeline"},
            2 * 4,
            marks=pytest.mark.needs("lines"),
            id="rollout",
        ),
    ],
)
def test_workers_train_one_network_on_episodes_of_their_own(cluster, monkeypatch, settings, decisions):
    if cluster.cores < 2:
        pytest.skip("it needs two cores")
    states = []
    close = DataParallel.close
    monkeypatch.setattr(DataParallel, "close", lambda self: states.extend(every_workers_state(self)) or close(self))
    keys = {"steps": 3, "rules": {"patience": 3}, "ray": "local", "workers": 2, "validation": ValidationOptions(1, 2)}
    first = trained("first", **settings, **keys)
    assert (first.decisions, len(states)) == (3 * decisions, 2)
    np.testing.assert_equal(states[0], states[1])
    assert all(np.any(moment) for name, moment in states[0].items() if name == "adam.0.exp_avg")
    np.testing.assert_equal(first.training, states[0])
    alone = trained("alone", **settings, **keys | {"ray": None, "workers": None}, resume=None, init="first")
    assert alone.weights.keys() == first.weights.keys()


@pytest.mark.needs("lines")
def test_a_multirun_goes_through_the_ray_launcher(command, cluster, address, tmp_path):
    (tmp_path / "where.py").write_text("import sys\nwith open('ran', 'a') as file: print(sys.argv[0], file=file)\n")
    words = "env=toy", "algo=q_table", "steps=1", "episodes=1", "compare=[]", "figures=[]", "plugins=[where]"
    in_one_worker = f"+hydra.launcher.ray.remote.num_cpus={cluster.cores}"
    command("train", "-m", "seed=0,1", *words, "out=sweep", f"ray={address}", in_one_worker)
    assert {Path(line).name for line in (tmp_path / "ran").read_text().splitlines()} == {"default_worker.py"}
    folders = [tmp_path / "sweep" / number for number in "01"]
    assert [json.loads((folder / "results.json").read_text())["seed"] for folder in folders] == [0, 1]
    assert len({of_kind(read_records(folder), "run")[0].run_id for folder in folders}) == 2


@pytest.mark.needs("stations")
def test_a_wrong_address_is_refused_at_once(command, tmp_path):
    pytest.importorskip("ray", reason="the ray extra is not installed")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        nobody = f"ray=127.0.0.1:{silent.getsockname()[1]}"
        assert "no cluster answers there" in command("evaluate", nobody, status=2).stderr
    assert "is none of local, auto" in command("evaluate", "ray=true", status=2).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.needs("stations")
def test_one_machine_needs_no_ray(command, tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "")
    (tmp_path / "ray.py").write_text("raise ImportError")
    command("evaluate", "episodes=1", "figures=[]")
    assert "needs the `ray` extra" in command("evaluate", "ray=local", status=2).stderr
    assert "ray=local needs" in command("evaluate", "-m", "hydra/launcher=ray", status=2).stderr
