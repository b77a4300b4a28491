"""Other libraries' conventions hold, and a user's other code sees no change."""

import gc
import os
import random
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import matplotlib
import numba
import numpy as np
import pytest
import supersuit
import torch
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

import marl_rail
from marl_rail import InputError
from marl_rail.cli.quoting import quoted
from marl_rail.runtime import torch_threads
from marl_rail.runtime.cores import quota_of
from paths import FORMAT1
from wandb_log import of_kind, read_records

QUICK = {"obs": "vector", "steps": 2, "episodes": 1, "compare": [], "figures": [], "rules": {"patience": 3}}
OFF = {"wandb": {"mode": "disabled"}}


def test_a_users_own_numba_code_compiles(monkeypatch):
    monkeypatch.setattr("marl_rail._compile.jit._CompileNotice.given", False)
    scope = {}
    exec("def made(k): return k + 1", scope)
    assert numba.njit(scope["made"])(1) == 2


def test_kernels_are_compiled_where_the_user_has_turned_that_off():
    Path("own.py").write_text(
        "import numba, numpy as np\nfrom marl_rail._compile.jit import kernel, inline\n"
        "@inline\ndef most(a): return max(np.maximum(a[0], 1), abs(a[1]), len(a[1:]))\n"
        "@kernel\ndef ours(a): return most(a)\n"
        "print(ours(np.array([3, -7])), len(ours.signatures), type(numba.njit(lambda: 0)).__name__)"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": "cache"}
    assert subprocess.check_output([sys.executable, "own.py"], env=environment, text=True).split() == [
        "7",
        "1",
        "function",
    ]


@pytest.mark.needs("stations")
def test_training_leaves_the_process_as_it_was():
    def settings():
        streams = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
        others = torch.get_num_threads(), torch.is_grad_enabled(), gc.get_threshold(), signal.getsignal(signal.SIGINT)
        return streams, others, dict(os.environ), matplotlib.rcParams.copy(), numba.config.CACHE_DIR, Path.cwd()

    marl_rail.train_policy(**QUICK, **OFF)  # libraries set variables of their own when they are first used
    before = settings()
    marl_rail.train_policy(**QUICK | {"figures": ["png"]})
    assert settings() == before


@pytest.mark.needs("stations")
def test_a_device_holds_for_the_whole_run(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    asked, zeros = [], torch.zeros
    monkeypatch.setattr(torch, "zeros", lambda *a, **k: asked.append(str(k.get("device"))) or zeros(*a, **k))
    run = marl_rail.train_policy(**QUICK, **OFF, algo={"device": "cpu"})
    marl_rail.evaluate_policies([run.folder], episodes=1, figures=[])
    old = FORMAT1 / "run"
    marl_rail.load_policy(old, device="cpu")
    assert "cuda" not in asked
    with pytest.raises(InputError, match="device=abacus cannot be used"):
        marl_rail.evaluate_policies([old], device="abacus")


@pytest.mark.needs("stations")
def test_a_key_comes_before_a_wandb_variable_and_that_before_our_default(monkeypatch):
    for name, value in {"PROJECT": "theirs", "NAME": "ignored", "RUN_GROUP": "a${b}", "DIR": "logs"}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    marl_rail.train_policy(**QUICK, wandb={"name": "ours"}, out="run")
    (run, *_) = of_kind(read_records(Path("logs")), "run")
    assert (run.project, run.display_name, run.run_group) == ("theirs", "ours", "a${b}")
    assert yaml.safe_load(Path("run/config.yaml").read_text())["wandb"]["project"] == "theirs"
    monkeypatch.setenv("WANDB_MODE", "disabled")
    monkeypatch.delenv("WANDB_DIR")
    assert not list(marl_rail.train_policy(**QUICK).folder.rglob("*.wandb"))


@pytest.mark.needs("stations")
def test_an_offline_run_keeps_its_artifacts_in_its_folder(tmp_path):
    marl_rail.train_policy(**QUICK, out="run")
    artifacts = of_kind(read_records(Path("run")), "artifact")
    paths = [Path(entry.local_path) for artifact in artifacts for entry in artifact.manifest.contents]
    assert len(paths) == 2
    assert all(path.is_file() and path.is_relative_to(tmp_path / "run") for path in paths)


@pytest.mark.needs("stations")
def test_each_job_of_a_multirun_has_an_objective_and_its_names_as_typed(command):
    Path("show.py").write_text(
        "from hydra.experimental.callback import Callback\nclass Show(Callback):\n"
        "    def on_job_end(self, config, job_return, **_): print('objective', job_return.return_value)"
    )
    for name in ("Tromsø (2).yaml", "b${c}.yaml"):
        Path(name).write_text("format: 1\nlayout: station.csv\n")
    words = "obs=vector steps=1 episodes=1 compare=[] figures=[] wandb.mode=disabled"
    words += " rules.patience=3 +hydra.callbacks.show._target_=show.Show"
    done = command(
        "train", "-m", "env=Tromsø (2).yaml,b${c}.yaml", "wandb.name=é(${seed})${x}", *words.split(), "out=sweep"
    )
    objectives = [float(line.split()[1]) for line in done.stdout.splitlines() if line.startswith("objective")]
    assert len(objectives) == 2
    assert all(0 < each <= 10_000 for each in objectives)
    stored = yaml.safe_load(Path("sweep/1/config.yaml").read_text())
    assert (Path(stored["env"]).name, stored["wandb"]["name"]) == ("b${c}.yaml", "é(0)${x}")


@pytest.mark.parametrize(
    ("word", "sweep", "values"),
    [
        ("wandb.project=Tromsø, spring", False, ["Tromsø, spring"]),
        ("wandb.group=1e3", False, ["1e3"]),
        (r"wandb.name=\${seed}", False, ["${seed}"]),
        ("wandb.name=it's", False, ["it's"]),
        ("out=a${seed}", False, ["a${seed}"]),
        ("++algo.also=[å.yaml,'x,y.yaml',b (1,2).yaml]", False, [["å.yaml", "x,y.yaml", "b (1,2).yaml"]]),
        ("policy=[safe,å],greedy", True, [["safe", "å"], "greedy"]),
        ("env=a [1].yaml,'b,c'", True, ["a [1].yaml", "b,c"]),
        ("env=choice(toy,line60)", True, ["toy", "line60"]),
    ],
)
def test_names_and_paths_are_taken_as_typed(word, sweep, values):
    known = ["wandb", "seed", "out", "algo", "policy", "env"]
    override = OverridesParser.create().parse_override(quoted(word, sweep, known))
    texts = list(override.sweep_string_iterator()) if sweep else [override.get_value_string()]
    parsed = [OverridesParser.create().parse_override(f"key={text}").value() for text in texts]
    assert OmegaConf.to_container(OmegaConf.create(parsed), resolve=True) == values


@pytest.mark.needs("lines")
def test_a_seed_reproduces_an_episode_with_skipped_frames():
    def episode():
        env = supersuit.frame_skip_v0(marl_rail.parallel_env("toy", "local", mask="info"), (1, 3))
        env.reset(seed=3)
        rewards = []
        while env.agents:
            rewards.append(dict(env.step(dict.fromkeys(env.agents, 1))[1]))
        return rewards

    assert episode() == episode() != []


@pytest.mark.parametrize(
    ("groups", "limits", "cores"),
    [
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("0::/elsewhere", {"cpu.max": "50000 100000"}, 1),
        ("4:cpu,cpuacct:/box", {"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 10**9),
    ],
)
def test_a_containers_quota(groups, limits, cores):
    for name, text in (limits | {"groups": groups}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    assert quota_of(Path("groups"), Path()) == cores


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells how busy its cores are")
def test_torch_keeps_to_the_quota_and_stops_spinning_on_busy_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(torch_threads, "core_count", lambda: 2)
    monkeypatch.setattr(torch_threads, "_used_by_others", lambda cores: len(cores) * time.perf_counter())
    idling, before = threading.Event(), torch.get_num_threads()
    monkeypatch.setattr(torch_threads, "_keep_idle_threads", lambda until: idling.set())
    torch.set_num_threads(5)
    try:
        with torch_threads.sharing_cores():
            assert torch.get_num_threads() == 2
            assert idling.wait(60)
        assert torch.get_num_threads() == 5
    finally:
        torch.set_num_threads(before)


@pytest.mark.needs("stations", "flatland")
def test_a_fixed_population_needs_as_many_trains_in_every_episode():
    with pytest.raises(marl_rail.InputError, match="give one size"):
        marl_rail.parallel_env("flatland", "local", fixed_population=True)
    env = marl_rail.parallel_env("flatland", "local", size=0, fixed_population=True)
    env.reset(seed=3)
    assert env.agents == env.possible_agents


def until_one_ends(env):
    _, infos = env.reset(seed=0)
    while True:
        observations, _, terminated, truncated, infos = env.step(infos["action_mask"][:, 1:].argmax(axis=1) + 1)
        if (terminated | truncated).any():
            return observations, terminated | truncated, infos


@pytest.mark.needs("stations")
def test_the_vector_env_restarts_in_each_of_gymnasiums_ways():
    by_hand = marl_rail.vector_env("station", "vector", size=4, autoreset_mode="Disabled")
    last, ended, _ = until_one_ends(by_hand)
    assert not ended.all()
    with pytest.raises(marl_rail.InputError, match="reset_mask"):
        by_hand.step(np.zeros(4, int))
    observations, _ = by_hand.reset(seed=7, options={"reset_mask": ended})
    fresh, _ = marl_rail.vector_env("station", "vector", size=4).reset(seed=7)
    assert np.array_equal(observations, np.where(ended[:, None], fresh, last))

    _, also_ended, infos = until_one_ends(marl_rail.vector_env("station", "vector", size=4, autoreset_mode="SameStep"))
    assert np.array_equal(also_ended, ended)
    assert np.array_equal(np.stack(infos["final_obs"][ended]), last[ended])
    assert (infos["train"] >= 0).all()


@pytest.mark.needs("stations")
def test_the_vector_env_draws_each_episode():
    env = marl_rail.vector_env("station", "vector", size=2, render_mode="rgb_array")
    env.reset(seed=0)
    first, second = env.render()
    assert first.shape[2] == 3
    assert not np.array_equal(first, second)
