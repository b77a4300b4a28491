"""W&B's usual ways, online against a stand-in server on loopback."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import wandb
import yaml

import marl_rail
from marl_rail.cli.quoting import without_dashes
from marl_rail.report.wandb_runs import wandb_variables
from paths import ROOT
from wandb_server import StandIn

pytestmark = pytest.mark.needs("stations")

TINY = {"obs": "vector", "algo": "ppo", "algo.envs": 4, "algo.rollout": 8, "rules.patience": 3, "steps": 2}
TINY |= {"validation.episodes": 2, "episodes": 1, "compare": [], "figures": []}

# The command `wandb`, whose agent would otherwise look for work only every 5 s.
IMPATIENT_WANDB = """
import wandb.cli.cli, wandb.wandb_agent
wandb.wandb_agent.Agent.POLL_INTERVAL = 0.2
wandb.cli.cli.cli()
"""


@pytest.fixture
def server(monkeypatch):
    stand_in = StandIn()
    before = dict(os.environ)
    os.environ.update(stand_in.variables())
    yield stand_in
    wandb.teardown()
    stand_in.shutdown()
    stand_in.server_close()
    for name in [name for name in os.environ if name.startswith("WANDB_") and name not in before]:
        del os.environ[name]  # an agent leaves its own behind


def logged(server, run, key):
    return [row[key] for row in server.history[run] if key in row]


def test_a_resumed_run_goes_on_in_the_same_wandb_run_and_a_branch_in_another(server):
    first = marl_rail.train_policy(**TINY, wandb={"mode": "online"}, out="run")
    (run,) = server.runs
    assert logged(server, run, "objective")[-1] == first.objective
    marl_rail.train_policy(resume="run", steps=4)
    assert list(server.runs) == [run]
    assert logged(server, run, "step") == [1, 2, 3, 4]
    assert (server.exit_codes[run], server.config_of(run)["steps"]) == ([0, 0], 4)
    marl_rail.train_policy(resume="run", steps=5, out="branch")
    assert len(server.runs) == 2
    assert logged(server, run, "step") == [1, 2, 3, 4]


def test_a_run_that_the_user_has_opened_gets_the_logs_and_stays_open(server):
    with wandb.init(config={"algo": "mine", "note": 1}) as own:
        for _ in range(5):
            own.log({"before": 1})
        marl_rail.train_policy(**TINY, out="run")
        assert wandb.run is own
        own.log({"after": 1})
    assert list(server.runs) == [own.id]
    assert (logged(server, own.id, "step"), logged(server, own.id, "after")) == ([1, 2], [1])
    config = server.config_of(own.id)
    assert (config["algo"], config["note"], config["algo.envs"], config["obs"]["name"]) == ("mine", 1, 4, "vector")


def test_an_agent_with_a_function_gets_each_trials_objective(server):
    objectives = []

    def trial():
        with wandb.init() as run:
            objectives.append(marl_rail.train_policy(**TINY, **run.config).objective)

    def without_init():
        objectives.append(marl_rail.train_policy(**TINY).objective)

    sweep = wandb.sweep({"method": "grid", "parameters": {"algo.entropy": {"values": [0.1, 0.2]}}}, project="signals")
    for function, entropy in ((trial, 0.1), (without_init, 0.2)):
        server.trials.append({"algo.entropy": entropy})
        wandb.agent(sweep, function, count=1)
    assert [(run, each["sweep"]) for run, each in server.runs.items()] == [("trial1", sweep), ("trial2", sweep)]
    assert [logged(server, run, "objective")[-1] for run in server.runs] == objectives
    settings = yaml.safe_load(min(Path("runs").glob("*/config.yaml"), key=os.path.getmtime).read_text())
    assert settings["algo"]["entropy"] == 0.1


def test_the_example_sweep_runs_under_the_agents_command(server):
    example = yaml.safe_load((ROOT / "examples" / "wandb_sweep.yaml").read_text())
    sweep = wandb.sweep(example)
    drawn = {key: each.get("value") or each.get("values", [0.002])[0] for key, each in example["parameters"].items()}
    server.trials.append(drawn | TINY | {"compare": ["safe"], "safety": True, "init": None, "out": "trial"})
    programs = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    agent = [sys.executable, "-c", IMPATIENT_WANDB, "agent", "--count", "1", f"team/marl_rail/{sweep}"]
    done = subprocess.run(agent, env=os.environ | {"PATH": programs}, capture_output=True, text=True, timeout=600)
    assert server.exit_codes["trial1"] == [0], done.stderr
    assert server.runs["trial1"]["sweep"] == sweep
    assert logged(server, "trial1", example["metric"]["name"])
    settings = yaml.safe_load(Path("trial/config.yaml").read_text())
    assert (settings["algo"]["hidden"], settings["algo"]["learning_rate"], settings["safety"]) == (
        [64, 64],
        0.002,
        True,
    )
    assert list(json.loads(Path("trial/results.json").read_text())["policies"]) == ["trained", "safe"]


def test_the_id_in_the_environment_names_one_job_only(server, monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "mine")
    monkeypatch.setenv("WANDB_MODE", "online")
    for out in "01":
        marl_rail.train_policy(**TINY, out=out)
    assert len(server.runs) == 2
    assert logged(server, "mine", "step") == [1, 2]


@pytest.mark.parametrize(
    ("variable", "given", "mode"), [("", [], "online"), ("offline", [], "offline"), ("", ["wandb.mode"], None)]
)
def test_under_an_agent_a_run_is_online_unless_the_user_says_otherwise(monkeypatch, variable, given, mode):
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep1")
    monkeypatch.setenv("WANDB_MODE", variable)
    assert wandb_variables(given).get("wandb.mode") == mode


def test_an_agents_words_become_keys_and_hydras_flags_stay():
    words = (
        "--algo={'name': 'ppo', 'hidden': [8, 8]}",
        "--init=None",
        "--safety=True",
        "--cfg=job",
        "--multirun",
        "seed=1",
    )
    plain = ["algo.name=ppo", "algo.hidden=[8,8]", "init=null", "safety=True", "--cfg=job", "--multirun", "seed=1"]
    assert without_dashes(words, ["algo", "init", "safety", "seed"]) == plain
