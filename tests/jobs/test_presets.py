"""Presets, the order in which settings replace each other, and the sources that config.yaml names."""

import logging
import shutil
from pathlib import Path

import pytest
import yaml

import marl_rail
from marl_rail import InputError
from marl_rail.jobs.config.stored import read_settings, write_settings
from marl_rail.jobs.training.groups import learner_defaults
from marl_rail.jobs.training.presets import preset_names, read_preset
from marl_rail.jobs.training.resolving import resolve_config
from paths import RELEASE2, ROOT

BRIEF = "steps=1", "episodes=1", "compare=[]", "figures=[]", "wandb.mode=disabled", "rules.time_limit=4"


def resolved(**keys):
    return resolve_config({key.replace("__", "."): value for key, value in keys.items()}, {})


def lines_of(run):
    return [line.strip() for line in Path(run, "config.yaml").read_text().splitlines()]


@pytest.mark.needs("stations")
@pytest.mark.parametrize(
    ("keys", "preset"),
    [
        ({}, "station_image"),
        ({"obs": "vector"}, "none"),
        ({"obs": "graph"}, "team_graph"),
        ({"obs": "graph", "algo": "ppo"}, "none"),
        ({"obs": "graph", "rules__reward": "delay"}, "none"),
        ({"env": "generated"}, "team_image"),
        ({"env": "generated", "obs": "local"}, "none"),
        ({"algo": "alphazero"}, "station_alphazero"),
    ],
)
def test_auto_takes_the_preset_that_fits_and_says_which(caplog, keys, preset):
    caplog.set_level(logging.INFO, "marl_rail")
    assert resolved(**keys).config.preset == preset
    assert f"preset=auto took {preset}" in caplog.text


@pytest.mark.needs("stations")
def test_auto_says_which_key_made_it_drop_a_preset_and_naming_the_preset_keeps_it(caplog):
    config = resolved(env="generated", algo__hidden=[8]).config
    assert (config.preset, config.algo["central"]) == ("none", False)
    assert "preset=auto dropped team_image and its 22 settings, because you gave algo.hidden" in caplog.text
    config = resolved(env="generated", algo__hidden=[8], preset="team_image").config
    assert (config.algo["central"], config.algo["hidden"], config.obs["centred"]) == (True, [8], True)


@pytest.mark.needs("stations")
def test_none_gives_the_learners_own_defaults():
    assert resolved(env="generated", obs="graph", preset="none").config.algo == learner_defaults("dqn")


@pytest.mark.needs("stations")
def test_a_named_preset_gives_every_observation_the_same_learner():
    first, *others = (resolved(env="generated", obs=obs, preset="team").config for obs in ("local", "image", "graph"))
    assert first.algo["central"]
    assert all(other.algo == first.algo for other in others)


@pytest.mark.needs("stations")
def test_a_case_holds_only_where_its_condition_does():
    assert resolved(env="generated_grid").config.algo["mirror"]
    assert not resolved(env="generated").config.algo["mirror"]


@pytest.mark.needs("stations")
def test_the_user_comes_before_init_and_the_environment_and_those_before_the_preset():
    Path("yard.yaml").write_text("format: 1\nlayout: station.csv\nrules: {wait: 2}\n")
    settings = "{algo.hidden: [3], algo.envs: 5, algo.n_step: 4, rules.wait: 7, rules.patience: 9}"
    Path("mine.yaml").write_text(f"extends: team\nsettings: {settings}")
    keys = {"env": "yard.yaml", "preset": "mine.yaml", "init": str(RELEASE2 / "ppo"), "algo": "dqn", "algo__envs": 6}
    config, railway, sources, _ = resolved(**keys)
    assert [(config.algo[key], sources.get(f"algo.{key}")) for key in ("envs", "hidden", "n_step", "dueling")] == [
        (6, "user"),
        ([8], "init"),
        (4, "preset mine.yaml"),
        (True, None),
    ]
    assert (config.algo["central"], config.obs["name"], railway.rules.wait) == (True, "vector", 2)
    assert railway.rules.patience == 9


@pytest.mark.needs("stations")
def test_a_resumed_run_takes_no_preset_and_keeps_its_learner(caplog):
    run = str(RELEASE2 / "ppo")
    config, _, sources, _ = resolved(resume=run, preset="team", algo="ppo", algo__envs=3)
    assert config.algo == read_settings(Path(run))["algo"] | {"envs": 3}
    assert (config.preset, sources["algo.rollout"], sources["algo.envs"]) == ("none", "resume", "user")
    assert "preset has no effect" in caplog.text
    with pytest.raises(InputError, match="algo was ppo, and cannot change to dqn"):
        resolved(resume=run, algo="central")


@pytest.mark.needs("stations")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[1]", "a preset is a mapping"),
        ("setings: {}", "setings"),
        ("settings: 3", "settings"),
        ("settings: {env: toy}", "a preset cannot set env"),
        ("extends: mine.yaml", "extends=mine.yaml is unknown"),
        ("cases: [{settings: {}}]", "when"),
        ("cases: [3]", "cases"),
    ],
)
def test_a_faulty_preset_is_refused_with_the_name_of_its_file(text, message):
    Path("mine.yaml").write_text(text)
    with pytest.raises(InputError, match=f"mine.yaml: .*{message}"):
        resolved(preset="mine.yaml")


@pytest.mark.needs("stations")
def test_an_unknown_preset_is_refused_with_the_choices():
    with pytest.raises(InputError, match=r"preset=taem is unknown; choose from .*team"):
        resolved(preset="taem")


def test_every_preset_is_described_and_in_the_manual():
    manual = (ROOT / "docs" / "running" / "presets.md").read_text()
    for name in preset_names():
        assert read_preset(name).about
        assert f"`{name}`" in manual or name == "auto"


def test_sources_are_comments_that_change_no_value():
    settings = {"a": {"list": [1, [2]], "none": [], "empty": {}}, "long": "é # x: " * 30, "lines": "one\n\ntwo\n"}
    write_settings(Path("config.yaml"), settings, {"a.list": "user"})
    assert yaml.safe_load(Path("config.yaml").read_text()) == settings
    assert {"list:  # user", "none: []  # default"} <= set(lines_of("."))


@pytest.mark.needs("stations")
def test_config_yaml_says_where_each_value_came_from(command):
    done = command("train", "obs=vector", "preset=team", "algo.envs=4", "algo.warm_up=8", *BRIEF, "out=run")
    assert "preset=team: algo.central=true" in done.stderr
    expected = {"central: true  # preset team", "envs: 4  # user", "dueling: true  # default", "preset: team  # user"}
    assert expected <= set(lines_of("run"))
    marl_rail.train_policy(resume="run", steps=2)
    assert {"central: true  # resume", "steps: 2  # user", "preset: team  # resume"} <= set(lines_of("run"))


@pytest.mark.needs("stations")
def test_the_command_takes_options_of_an_earlier_runs_learner_and_refers_to_them(command):
    shutil.copytree(RELEASE2 / "ppo", "earlier")
    command("train", "init=earlier", "algo.rollout=2", "wandb.name=${algo.name} ${algo.clip}", *BRIEF, "out=run")
    assert {"rollout: 2  # user", "epochs: 2  # init", "name: ppo 0.2  # user"} <= set(lines_of("run"))
    assert "algo=ppo has no option n_step" in command("train", "resume=run", "algo.n_step=2", status=2).stderr


@pytest.mark.needs("stations")
def test_a_config_file_of_the_users_counts_as_their_keys(command):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/small.yaml").write_text("# @package _global_\nalgo: {envs: 3, warm_up: 8}\n")
    command("train", "--config-dir", "conf", "+experiment=small", "obs=vector", "preset=team", *BRIEF, "out=run")
    assert {"envs: 3  # user", "central: true  # preset team"} <= set(lines_of("run"))
