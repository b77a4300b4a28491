"""Levels beside flatland-rl itself, which runs in a virtual environment of its own."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

import marl_rail
from marl_rail._compile.cache import source_digest
from marl_rail.kinds.flatland.sim.board import STAGES
from paths import ROOT
from remembered import remembered

A_MAP = """
import sys, warnings, marl_rail
from flatland.envs.malfunction_generators import *
from flatland_side import flatland_map, map_with_stops
def new(**options):
    return flatland_map(7, 4, malfunction_generator=ParamMalfunctionGen(MalfunctionParameters(1 / 80, 0, 9)), **options)
"""


@pytest.fixture
def traced(in_flatland):
    """Writes level.json.gz, and gives flatland-rl's trace on it. Both are kept until code that made them changes."""
    scripts = sorted((ROOT / "benchmarks" / "in_flatland").glob("*.py"))
    libraries = sorted(path.name for path in (ROOT / ".venv-flatland").glob("lib/*/site-packages/*.dist-info"))
    code = *scripts, libraries, source_digest(marl_rail.save_flatland.__module__)

    def trace(*words):
        def written():
            in_flatland("-m", "flatland_traces", *words)
            return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}

        for path, content in remembered(("trace", words), code, written).items():
            path.write_bytes(content)
        return dict(np.load("trace.npz"))

    return trace


def assert_same_places_and_states(env, infos, trace, step):
    own = env.simulation.state.trains
    stands = env.simulation.rulebook.places[own["place"]][["row", "column", "heading"]].tolist()
    assert np.where(own["status"][:, None] == 1, stands, -1).tolist() == trace["stands"][step].tolist()
    assert [STAGES.index(info["state"]) for info in infos.values()] == trace["states"][step].tolist()


@pytest.mark.parametrize(("trains", "seed", "meetings"), [(7, 1, False), (7, 2, True), (50, 3, False), (50, 4, True)])
def test_every_step_equals_flatlands(traced, trains, seed, meetings):
    trace = traced("play", trains, seed, "level.json.gz", "trace.npz", *["mend"] * meetings)
    env = marl_rail.parallel_env("level.json.gz", "tree", fixed_population=True, obs_options={"meetings": meetings})
    env.reset(seed=0)
    for step, actions in enumerate(trace["actions"]):
        seen, rewards, _, _, infos = env.step(dict(zip(env.agents, actions, strict=True)))
        assert_same_places_and_states(env, infos, trace, step)
        assert list(rewards.values()) == trace["rewards"][step].tolist()
        running = env.simulation.state.trains["status"] != 2
        for key, theirs in (("action_required", "required"), ("speed", "speeds"), ("malfunction", "broken")):
            ours = np.array([info[key] for info in infos.values()], float)
            np.testing.assert_allclose(ours[running], trace[theirs][step][running], err_msg=f"{key} {step}")
        trees = [each["observation"] for each in seen.values()]
        np.testing.assert_allclose(trees, trace["trees"][step], rtol=1e-6, err_msg=f"step {step}")
    assert not env.agents
    assert set(trace["states"].ravel()) >= set(range(6))


@pytest.mark.parametrize(("seed", "acceleration", "braking"), [(1, "1", "-1"), (2, "1/4", "-1/3")])
def test_every_step_with_stops_equals_flatlands(traced, seed, acceleration, braking):
    trace = traced("stops", seed, "level.json.gz", "trace.npz", acceleration, braking)
    env = marl_rail.parallel_env("level.json.gz", "local", fixed_population=True)
    env.reset(seed=0)
    for step, actions in enumerate(trace["actions"]):
        _, rewards, _, _, infos = env.step(dict(zip(env.agents, actions, strict=True)))
        assert_same_places_and_states(env, infos, trace, step)
        assert list(rewards.values()) == pytest.approx(trace["rewards"][step].tolist())
    result = env.simulation.result()
    assert result.penalties["collision"] > 0
    assert result.served < 1


def test_only_what_a_level_cannot_hold_is_named(in_flatland):
    script = """
from flatland.core.effects_generator import EffectsGenerator
from flatland.envs.rewards import DefaultRewards, PunctualityRewards
whole = {"braking_delta": -0.5, "rewards": DefaultRewards(2.0), "effects_generator": EffectsGenerator()}
callback = EffectsGenerator(on_episode_step_start=print)
lossy = {"remove_agents_at_target": False, "rewards": PunctualityRewards(), "effects_generator": callback}
for name, options in (("usual", {}), ("whole", whole), ("lossy", lossy)):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        marl_rail.save_flatland(new(**options), f"{name}.json")
    print([str(each.message) for each in caught if "level" in str(each.message)])
"""
    usual, whole, lossy = in_flatland("-c", A_MAP + script).splitlines()
    assert usual == whole == "[]"
    assert "remove_agents_at_target=False; the rewards PunctualityRewards; an effects_generator" in lossy
    old, new = (marl_rail.load_railway(f"{name}.json").level for name in ("usual", "whole"))
    assert (old.version, new.version, new.braking, new.weights.cancellation) == (1, 2, -0.5, 2)


def test_a_level_has_the_breakdowns_that_its_rail_env_will_have(in_flatland):
    script = """
import json
from flatland.envs.malfunction_effects_generators import MalfunctionEffectsGenerator
from flatland.envs.persistence import RailEnvPersister
def cloned():
    env = flatland_map(7, 5)
    env.clone_from(new())
    return env
def as_effect():
    generator = ParamMalfunctionGen(MalfunctionParameters(1 / 80, 0, 9))
    return flatland_map(7, 4, effects_generator=MalfunctionEffectsGenerator(generator))
def loaded_and_played():
    RailEnvPersister.save(new(), "env.pkl")
    env = RailEnvPersister.load_new("env.pkl")[0]
    for _ in range(30):
        env.step({})
    env.reset(False, False)
    return env
for env in (cloned(), as_effect(), loaded_and_played()):
    marl_rail.save_flatland(env, "level.json")
    level = json.load(open("level.json"))
    while not any(agent.malfunction_handler.num_malfunctions for agent in env.agents):
        env.step({})
    first = next(agent.malfunction_handler for agent in env.agents if agent.malfunction_handler.num_malfunctions)
    step, _, duration = level["breakdowns"][0]
    print(level["breakdown_rate"] * 80, step - env._elapsed_steps, duration - 1 - first.malfunction_down_counter)
"""
    assert in_flatland("-c", A_MAP + script).splitlines()[-3:] == ["1.0 0 0"] * 3


def test_flatlands_runner_and_evaluator_take_our_policy(in_flatland):
    script = f"""
from pathlib import Path
from flatland.envs.malfunction_effects_generators import IntermediateStopMalfunctionEffectsGenerator as Delays
from flatland.envs.observations import FullEnvObservation
from flatland.envs.rail_env_policy import RailEnvPolicy
from flatland.evaluators.trajectory_evaluator import TrajectoryEvaluator
from flatland.trajectories.policy_runner import PolicyRunner
policy = marl_rail.FlatlandPolicy("safe", {sys.executable!r})
assert isinstance(policy, RailEnvPolicy)
for seed in (1, 2):
    env = map_with_stops(seed, 4, obs_builder_object=FullEnvObservation(), effects_generator=Delays(0.3, 2, 5))
    marl_rail.save_flatland(env, "level.json")
    trajectory = PolicyRunner.create_from_policy(policy, Path(f"run{{seed}}"), env, snapshot_interval=0)
    print(trajectory.trains_arrived["success_rate"].item())
TrajectoryEvaluator(trajectory).evaluate()
try:
    policy.act_many([0], [None])
except marl_rail.InputError as error:
    print(error)
"""
    *_, first, second, evaluated, blind = in_flatland("-c", A_MAP + script).splitlines()
    assert "trains arrived. Expected" in evaluated
    assert min(float(first), float(second)) >= 0.75
    assert "FullEnvObservation" in blind
    level = marl_rail.load_railway("level.json").level
    assert (level.delay_rate, level.delay_steps) == (0.3, (2, 5))
    assert {duration for _, _, duration in level.delays} == {3, 4, 5, 6}


@pytest.mark.parametrize(("policy", "keys"), [("search", {"search": {"iterations": 200}}), ("safe", {})])
def test_a_driven_rail_env_scores_as_its_level_does(in_flatland, policy, keys):
    script = f"""
env, total = new(), 0
marl_rail.save_flatland(env, "level.json")
with marl_rail.FlatlandDriver(env, {policy!r}, {sys.executable!r}, **{keys}) as driver:
    while not env.dones["__all__"]:
        total += sum(env.step(driver.actions())[1].values())
print([1 + float(total) / 7 / env._max_episode_steps, sum(agent.arrival_time is not None for agent in env.agents) / 7])
"""
    score, arrived = json.loads(in_flatland("-c", A_MAP + script))
    own = marl_rail.evaluate_policies([policy], env="level.json", figures=[], **keys)[policy]
    assert (score, arrived) == pytest.approx((own["score"], own["arrived"]))
    assert arrived > 0.5


def test_the_driver_notices_other_actions_and_unknown_policies(in_flatland):
    script = f"""
for policy in ("greedy", "nobody"):
    try:
        env = new()
        driver = marl_rail.FlatlandDriver(env, policy, {sys.executable!r})
        while driver.actions():
            env.step({{}})
    except marl_rail.InputError as error:
        print(error)
"""
    other_actions, unknown = in_flatland("-c", A_MAP + script).splitlines()
    assert "took other actions" in other_actions
    assert "policy=nobody is no run's folder" in unknown


def test_the_example_drives_a_rail_env(in_flatland):
    said = in_flatland(ROOT / "examples" / "drive_flatland.py", sys.executable, "safe")
    assert int(said.split(" of 10 trains arrived")[0].split()[-1]) >= 5


def test_a_map_names_what_it_loses_in_a_warning_and_in_the_file(in_flatland):
    script = """
env = new()
env.resource_map.level_free_positions = {(0, 0), (0, 1)}
for _ in range(2):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        marl_rail.save_flatland(env, "map.yaml")
    print(len(caught), [line for line in open("map.yaml") if line.startswith("# Left out")])
    env = flatland_map(7, 4)
    for agent in env.agents:
        agent.latest_arrival = env._max_episode_steps
"""
    lossy, whole = in_flatland("-c", A_MAP + "import warnings" + script).splitlines()
    assert lossy.startswith("1 ")
    assert all(words in lossy for words in ("level-free crossings (2)", "latest arrivals (7 agents)", "malfunctions"))
    assert whole == "0 []"
