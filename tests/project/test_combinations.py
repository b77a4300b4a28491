"""Every kind of railway, in a tiny size, with every observation, learner and policy that the registries offer for it.

By default the learners get a seeded sample that covers each pair of kind, observation and learner. `make combinations`
trains them all.
"""

import random
import zlib
from functools import cache
from itertools import combinations, product

import numpy as np
import pytest

import marl_rail
from marl_rail import InputError, Simulation
from marl_rail.jobs.policies import checked_for
from marl_rail.kind_registry import KINDS, kind_choices
from marl_rail.learners.registry import LEARNERS, model_names
from marl_rail.observations import make_observation
from marl_rail.observations.arrays import parts_of
from marl_rail.observations.registry import OBSERVATIONS
from marl_rail.planners.policy import POLICIES
from paths import ROOT

TINY = {
    "routing": {"env": "station", "trains": 2, "rules": {"patience": 4}},
    "timetable": {"env": "toy", "trains": 3, "rules": {"patience": 4}},
    "circuits": {"env": "circuits", "rules": {"days": 1}},
    "displib": {"env": str(ROOT / "examples" / "meet.json"), "rules": {"patience": 4}},
    "flatland": {"env": "flatland", "size": 0, "trains": 2},
    "signalled": {"env": "signalled", "size": 3, "trains": 3, "rules": {"patience": 4}},
}
SMALL = {
    "envs": 2,
    "batch_size": 4,
    "rollout": 2,
    "warm_up": 4,
    "fresh": 2,
    "iterations": 2,
    "replay": 1000,
    "hidden": [4],
}
SMALL |= {"width": 8, "depth": 1, "teacher": "safe"}
OWN = {choice: module.split(".")[2] for choice, (module, _) in kind_choices().items()}  # the package of each


def built_in(registry):
    return [name for name in registry.names() if not registry.needed_for(name)]


def is_offered(kind, choice):
    """Tell whether a choice is general, or belongs to this kind."""
    return OWN.get(choice) in (None, KINDS[kind].rpartition(".")[2])


OBSERVED = [
    (kind, obs)
    for kind, obs in product(KINDS, built_in(OBSERVATIONS))
    if is_offered(kind, f"obs={obs}") and (kind, obs) != ("displib", "local")  # a problem has no track ahead
]
GENERAL_LEARNERS = [algo for algo in built_in(LEARNERS) if f"algo={algo}" not in OWN]
SPECIAL_LEARNERS = [
    (kind, algo)
    for kind in KINDS
    for algo in built_in(LEARNERS)
    if f"algo={algo}" in OWN and is_offered(kind, f"algo={algo}")
]
TRIPLES = [(kind, obs, algo) for kind, obs in OBSERVED for algo in GENERAL_LEARNERS]


def covering_pairs(triples):
    """Return few triples, chosen greedily in a seeded order, in which each pair of the others stands too."""
    triples = random.Random(0).sample(triples, len(triples))
    missing = {pair for triple in triples for pair in combinations(enumerate(triple), 2)}
    sample = []
    while missing:
        sample.append(max(triples, key=lambda triple: len(missing.intersection(combinations(enumerate(triple), 2)))))
        missing -= set(combinations(enumerate(sample[-1]), 2))
    return sorted(sample)


def pytest_generate_tests(metafunc):
    if "triple" in metafunc.fixturenames:
        triples = TRIPLES if metafunc.config.getoption("--all-combinations") else covering_pairs(TRIPLES)
        metafunc.parametrize("triple", triples, ids="-".join)


@cache
def tiny(kind):
    return marl_rail.load_railway(**TINY[kind])


class ByChecksum(marl_rail.Policy):
    """Chooses by a checksum of what it sees, so that any difference in an observation changes the episode."""

    def __init__(self, obs):
        self.obs = obs

    def choose(self, observations, masks):
        actions = []
        for row, mask in enumerate(masks):
            checksum = sum(
                zlib.crc32(np.trim_zeros(part[row].ravel()).tobytes()) for part in parts_of(observations).values()
            )
            moves = np.flatnonzero(mask[1:]) + 1
            actions.append(moves[checksum % len(moves)] if len(moves) and checksum % 5 else 0)
        return np.array(actions)


class Relay(marl_rail.Policy):
    """Plays what another policy answers to `decide`."""

    def __init__(self, policy):
        self.policy = policy

    def prepare(self, simulation):
        self.policy.prepare(simulation)

    def decide(self, simulation):
        return self.policy.decide(simulation)


def ending(kind, policy, others=0):
    episodes = [Simulation(tiny(kind), seed, safety=True) for seed in range(1 + others)]
    policy.play(episodes)
    return episodes[0].result()


def test_each_kind_has_a_tiny_railway():
    assert {kind: tiny(kind).kind for kind in KINDS} == {kind: kind for kind in KINDS}


@pytest.mark.parametrize(("kind", "obs"), OBSERVED)
def test_an_episode_ends_the_same_alone_in_a_batch_through_decide_and_through_pettingzoo(kind, obs):
    policy = ByChecksum(obs)
    alone = ending(kind, policy)
    assert alone.outcome != "running"
    assert ending(kind, policy, others=2) == alone
    assert ending(kind, Relay(policy)) == alone
    env = marl_rail.parallel_env(tiny(kind), obs, safety=True, in_turn=True, choices_only=True)
    observations, _ = env.reset(seed=0)
    while env.agents:
        observations, *_ = env.step(policy.act({agent: observations[agent] for agent in env.agents}))
    assert env.simulation.result() == alone


@pytest.mark.parametrize(("kind", "obs"), OBSERVED)
def test_an_observation_of_no_trains_has_no_rows(kind, obs):
    """The last step of a batch of rollouts asks for that."""
    seen = make_observation(obs, tiny(kind)).seen_by(Simulation(tiny(kind), safety=True).memory, np.zeros(0, np.int64))
    assert {len(part) for part in parts_of(seen).values()} == {0}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", [*built_in(POLICIES), *model_names()])
def test_a_policy_plays_to_the_end_or_is_refused_with_a_reason(kind, name):
    options = {"mcts": {"mcts": {"iterations": 2}}, "search": {"search": {"iterations": 20}}}.get(name, {})
    try:
        policy = checked_for(tiny(kind), marl_rail.load_policy(name, **options), name)
    except InputError:
        assert name not in ("random", "greedy", "safe", "first_come", "mcts", "timeline")
        assert not (f"policy={name}" in OWN and is_offered(kind, f"policy={name}"))
        return
    result = ending(kind, policy)
    assert result.outcome != "running"
    if name in ("safe", "greedy"):
        assert result == ending(kind, Relay(policy))
        assert result.solved


def trained(kind, algo, **keys):
    known = LEARNERS[algo].options.__dataclass_fields__
    options = {"name": algo} | {key: value for key, value in SMALL.items() if key in known and algo in GENERAL_LEARNERS}
    quick = {
        "steps": 1,
        "episodes": 2,
        "compare": [],
        "figures": [],
        "validation": {"episodes": 1},
        "wandb": {"mode": "disabled"},
    }
    run = marl_rail.train_policy(**TINY[kind], algo=options, safety=True, out="run", **quick, **keys)
    assert run.results["trained"]["episodes"] == 2
    assert marl_rail.load_policy("run").checkpoint.steps == 1


def test_a_general_learner_trains_on_every_kind_with_every_observation(triple):
    kind, obs, algo = triple
    make_observation(obs, tiny(kind))
    trained(kind, algo, obs=obs)


@pytest.mark.parametrize(("kind", "algo"), SPECIAL_LEARNERS)
def test_a_special_learner_trains_on_its_kind(kind, algo):
    trained(kind, algo)
