"""The examples, run as their docstrings say, for a few steps."""

import json
import re
import shutil
from pathlib import Path

import pytest

import forking
from budgets import SMALL, SMALL_WORDS
from marl_rail import train_policy
from marl_rail.formats.checkpoint import read_checkpoint
from paths import ROOT

EXAMPLES = ROOT / "examples"
QUICK = "episodes=5", "compare=[]", "figures=[]", "wandb.mode=disabled", "out=run"


def run(name, *words):
    done = forking.run(EXAMPLES / name, words)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.needs("stations")
def test_torchrl_trains_on_parallel_env():
    rounds = re.findall(r"solved (\d+) of (\d+) episodes, value loss (\S+)", run("torchrl_ppo.py", "1000"))
    assert len(rounds) == 2
    assert all(0 < int(solved) < int(ended) and 0 < float(loss) < 1 for solved, ended, loss in rounds)


@pytest.mark.needs("stations")
def test_stable_baselines_trains_through_supersuit():
    solved, steps = re.fullmatch(r"solved (\d+)% after (\d+) steps\n", run("sb3_ppo.py", "4096")).groups()
    assert int(solved) > 0
    assert steps == "4096"


@pytest.mark.needs("lines")
def test_stable_baselines3_learns_who_goes_first():
    safe, learned = map(float, re.findall(r"mean delay ([\d.]+)", run("sb3_precedence.py", "1024")))
    assert 4 < safe < 8
    assert 2 < learned < 30
    assert len((EXAMPLES / "sb3_precedence.py").read_text().splitlines()) < 50


@pytest.mark.needs("stations")
def test_an_own_observation_trains_on_an_own_layout(command, tmp_path):
    assert "train_0 sees a train of its own direction: False; an opposing one: True" in run("lookout.py")
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    words = "plugins=[lookout]", "obs=lookout", "+obs.reach=8", "env=loops.yaml", "out=run", "wandb.mode=disabled"
    command("train", *words, *SMALL_WORDS, "steps=1", "episodes=2", "compare=[safe]", "figures=[]", "rules.patience=3")
    assert read_checkpoint(tmp_path / "run").shape == [4 * 8 * 2]
    assert json.loads((tmp_path / "run" / "results.json").read_text())["policies"]["safe"]["success_rate"] == 1


def outside(tmp_path, name):
    """A copy in a folder that Python does not search."""
    (tmp_path / "my ideas").mkdir()
    return f"plugins=[{shutil.copy(EXAMPLES / name, tmp_path / 'my ideas')}]"


def policies_in(folder):
    return json.loads(Path(folder, "results.json").read_text())["policies"]


@pytest.mark.needs("stations")
def test_own_policies_join_evaluate(command, tmp_path):
    words = "policy=[look_ahead,safe,main_line]", "episodes=30", "figures=[]", "out=out"
    command("evaluate", outside(tmp_path, "own_policy.py"), *words)
    look_ahead, safe, main_line = policies_in("out").values()
    assert look_ahead["success_rate"] == 1 > main_line["success_rate"] > 0
    assert safe["paired"]["losses"] > safe["paired"]["wins"]


@pytest.mark.needs("stations")
def test_an_own_network_trains_and_its_checkpoint_asks_for_it(command, tmp_path):
    plugins = outside(tmp_path, "own_network.py")
    command("train", plugins, "algo=ppo", "algo.network=residual", "algo.envs=8", "obs=vector", "steps=2", *QUICK)
    assert read_checkpoint(tmp_path / "run").weights["2.layers.0.weight"].shape == (128,)
    error = command("evaluate", "policy=run", status=2).stderr
    assert "needs the plug-in algo.network=residual; add plugins=[own_network]" in error
    command("evaluate", plugins, "policy=run", "episodes=5", "figures=[]", "out=again")
    assert policies_in("again")["run"]["by_episode"] == policies_in("run")["trained"]["by_episode"]


@pytest.mark.needs("stations")
def test_an_own_reward_pays_in_the_environment_and_in_training(command, tmp_path):
    earned = [float(amount) for amount in re.findall(r"earned (\S+)", run("own_reward.py"))]
    assert len(earned) == 4
    assert 0.5 < min(earned) < max(earned) <= 1
    words = "algo=ppo", "algo.envs=16", "obs=vector", "rules.reward=selfish", "rules.patience=3", "steps=1"
    command("train", outside(tmp_path, "own_reward.py"), *words, *QUICK)
    assert json.loads(Path("run/metrics.jsonl").read_text())["train/episode_return"] < 0  # `paper` never is


@pytest.mark.needs("stations")
def test_an_own_learner_learns_and_resumes(command, tmp_path):
    plugins = outside(tmp_path, "own_learner.py")
    words = "algo=reinforce", "algo.width=32", "algo.episodes=128", "algo.learning_rate=0.02", "obs=vector", "trains=2"
    command("train", plugins, *words, "rules.patience=10", "steps=40", *QUICK)
    rows = [json.loads(line) for line in Path("run/metrics.jsonl").read_text().splitlines()]
    assert rows[-1]["train/episode_return"] > rows[0]["train/episode_return"] + 0.05
    command("train", "resume=run", "steps=41")
    checkpoint = read_checkpoint(tmp_path / "run")
    assert (checkpoint.steps, checkpoint.algo["width"]) == (41, 32)
    assert checkpoint.plugins == {"algo=reinforce": "own_learner"}


@pytest.mark.needs("stations")
def test_pytorch_geometric_takes_the_graph(command, tmp_path):
    pytest.importorskip("torch_geometric")
    words = "obs=graph", "algo.network=pyg", "algo.envs=4", "algo.warm_up=8", "rules.patience=3", "steps=2"
    command("train", outside(tmp_path, "pyg_network.py"), *words, *QUICK)
    assert read_checkpoint(tmp_path / "run").weights["rounds.0.weight"].shape == (3, 32, 32)


@pytest.mark.needs("stations")
def test_a_clone_of_search_is_improved_and_guides_mcts():
    assert len((EXAMPLES / "teach_and_guide.py").read_text().splitlines()) < 60
    solved = dict(re.findall(r"(\w+) solves (\S+)%", run("teach_and_guide.py", "10")))
    assert list(solved) == ["clone", "improved", "guided", "unguided"]
    assert float(solved["guided"]) >= float(solved["improved"])
    algos = sorted(read_checkpoint(path).algo["name"] for path in Path("runs").glob("*-train-*"))
    assert algos == ["imitation", "ppo"]


@pytest.mark.needs("stations")
@pytest.mark.parametrize(
    ("obs", "network"), [("vector", "layers"), ("image", "layer_norm"), ({"name": "image", "centred": True}, "dilated")]
)
def test_an_exported_network_decides_as_its_policy(obs, network):
    keys = {"steps": 1, "episodes": 1, "compare": [], "figures": [], "wandb": {"mode": "disabled"}, "preset": "none"}
    train_policy(obs=obs, algo=SMALL | {"network": network}, rules={"patience": 3}, out="run", **keys)
    assert "agrees with the policy on 64 of 64" in run("export_policy.py", "run", "actor.pt2")


@pytest.mark.needs("stations")
@pytest.mark.parametrize("policy", ["station", "timeline"])
def test_a_network_that_cannot_be_exported_is_named(policy):
    done = forking.run(EXAMPLES / "export_policy.py", [policy, "actor.pt2"])
    assert (done.returncode, done.stderr.startswith(f"{policy} cannot be exported.")) == (1, True)


@pytest.mark.needs("stations")
def test_a_run_is_steered_in_under_thirty_lines():
    assert len((EXAMPLES / "steer_a_run.py").read_text().splitlines()) < 30
    assert re.findall(r"^(first|middle|last) ", run("steer_a_run.py"), re.MULTILINE) == ["first", "middle", "last"]
    (log,) = Path("runs").glob("*-train-*/metrics.jsonl")
    last = json.loads(log.read_text().splitlines()[-1])
    assert last["step"] < 4000
    assert 0 < last["share_of_waits"] < 1
