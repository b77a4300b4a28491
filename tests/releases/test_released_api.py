"""A program written against a release, commit 0c78c1e, 618dca3 or cf211bb, gets what it got there."""

import json
from dataclasses import replace
from functools import cache

import hydra
import numpy as np
import pytest
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

import marl_rail
import released_api
import second_release
import third_release
from marl_rail.bundled import CONFIGS
from marl_rail.formats.checkpoint import read_checkpoint
from marl_rail.jobs import policies
from marl_rail.jobs.convert import ConvertConfig
from marl_rail.jobs.evaluate import EvaluateConfig
from marl_rail.jobs.kind import kind_of
from marl_rail.jobs.listing import ListConfig
from marl_rail.jobs.schedule import ScheduleConfig
from marl_rail.jobs.template import TemplateConfig
from marl_rail.jobs.train import Run, TrainConfig
from marl_rail.learners.registry import LEARNERS
from marl_rail.observations import make_observation
from marl_rail.sim.rewards import reward_of
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.snapshot import snapshot_of
from paths import FORMAT1, RELEASE2, RELEASE3
from released_api import fingerprint, parameters

RECORDED = {
    "first": json.loads((FORMAT1 / "api.json").read_text()),
    "second": json.loads((RELEASE2 / "api.json").read_text()),
    "third": json.loads((RELEASE3 / "api.json").read_text()),
}
CASES = {"first": released_api.CASES, "second": second_release.CASES, "third": third_release.CASES}
SCHEMAS = {
    "train": TrainConfig,
    "evaluate": EvaluateConfig,
    "schedule": ScheduleConfig,
    "convert": ConvertConfig,
    "list": ListConfig,
    "template": TemplateConfig,
}


def recorded(part):
    return [(release, name) for release in RECORDED for name in RECORDED[release].get(part, ())]


@pytest.mark.needs("stations", "flatland", "circuits")
@pytest.mark.parametrize(("release", "name"), recorded("names"))
def test_a_released_name_takes_its_released_arguments(release, name):
    positional, named = parameters(name)
    was_positional, was_named = RECORDED[release]["names"][name]
    assert positional[: len(was_positional)] == was_positional
    assert set(was_named) <= {*positional, *named}


def released_tree_search(railway):
    """The defaults of MCTS before it searched the actions of precedence. With them it plays as it did."""
    defaults = kind_of(railway).tree_search(railway)
    horizon = 120 if railway.kind == "timetable" else defaults.options.horizon
    return defaults._replace(options=replace(defaults.options, actions="moves", horizon=horizon))


@pytest.mark.needs("stations")
@pytest.mark.parametrize(("release", "name"), recorded("episodes"))
def test_seeded_episodes_are_the_released_ones(release, name, monkeypatch):
    if release == "second" and name.startswith("problem-"):
        from marl_rail.kinds.displib.planners.search import OrderSearch
        from marl_rail.kinds.displib.sim.rulebook import Displib

        # That release's observations and search knew of DISPLIB's delays to come. Given that, all else is as it was.
        monkeypatch.setattr(Displib, "as_known", Rulebook.as_known)
        monkeypatch.setattr(OrderSearch, "_plan_as_delays_show", OrderSearch._plan_once)
    monkeypatch.setattr(policies, "_default_tree_search", released_tree_search)
    *exact, total = fingerprint(CASES[release][name])
    *was_exact, was_total = RECORDED[release]["episodes"][name]
    assert exact == was_exact
    assert total == pytest.approx(was_total, rel=1e-7)


@pytest.mark.needs("stations")
def test_released_objects_have_their_documented_attributes():
    railway = marl_rail.load_railway("station")
    simulation = marl_rail.Simulation(railway)
    policy = marl_rail.load_policy(RELEASE2 / "ppo")
    policy.play(simulation)
    objects = {
        "batch": marl_rail.batch_env(railway, "vector", size=1),
        "checkpoint": read_checkpoint(RELEASE2 / "ppo"),
        "place": railway.layout.places[0],
        "policy": policy,
        "railway": railway,
        "resource": railway.layout.resources[0],
        "result": simulation.result(),
        "reward": reward_of(railway),
        "run": Run,
        "simulation": simulation,
        "snapshot": snapshot_of(simulation.rulebook, simulation.memory),
        "task": marl_rail.Task(make_observation("vector", railway), False, np.random.default_rng(0)),
        "train": railway.trains[0],
    }
    for owner, names in RECORDED["second"]["attributes"].items():
        present = {*dir(objects[owner]), *getattr(objects[owner], "__annotations__", ())}
        assert set(names) <= present, owner


@pytest.fixture(scope="module")
def compose():
    """Give Hydra's `compose`, with the schemas that the commands store. To run each command would take far longer."""
    store = ConfigStore.instance()
    for name, schema in SCHEMAS.items():
        store.store(name=f"{name}_schema", node=schema)
    for name in LEARNERS.names():
        store.store(group="algo", name=f"{name}_schema", node=LEARNERS[name].options)
    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        yield cache(lambda name, *choices: hydra.compose(name, list(choices)))  # the releases share most calls


@pytest.mark.needs("displib", "lines", "circuits")
@pytest.mark.parametrize(("release", "call"), recorded("keys"))
def test_a_released_command_has_its_released_keys(compose, release, call):
    config = OmegaConf.to_container(compose(*call.split()))
    assert set(RECORDED[release]["keys"][call]) <= set(second_release.dotted_keys(config))
