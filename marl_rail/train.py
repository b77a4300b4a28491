"""Train one policy that all trains share, then compare it with MCTS and simple rules.

python -m marl_rail.train obs=image
python -m marl_rail.train obs=local env=line60 safety=true minutes=3
python -m marl_rail.train env=flatland algo=ppo
python -m marl_rail.train resume=runs/NAME

obs=image         what a train sees: local, vector, image, graph, flatland, routes, tree, ways, paths, gate,
                  traffic, meet or contests; options as obs.KEY=VALUE
algo=dqn          the learner, or ppo or imitation. On stations also alphazero, on Flatland gate, on circuits
                  actor_critic, and on a line dispatcher, q_table, sarsa, policy_search or central.
                  Options as algo.KEY=VALUE, such as algo.n_step=1
minutes=10        the time for the run, of which 70% goes to learning
steps=N           learn for N updates instead; a seed then reproduces the run
curriculum=0      the share of the training over which generated layouts grow
safety=false      true masks every move that could end in deadlock
in_turn=null      true: each train sees the moves made before its turn. false: trains choose at once,
                  as in a plain parallel_env. null: dqn and ppo learn both ways, and the others in turn
-m seed=0,1,2     train each seed, test all on the episodes of test_seed=0, and sum them up
resume=DIR        go on from that run's checkpoint; minutes= then gives it that much more
init=POLICY       start from another policy's weights
episodes=N        of the final comparison: 1000 on a station, 10 on a line
compare=[A,B]     the policies to compare with; on most railways mcts, safe, greedy, random
wandb.mode=offline    or online, or disabled
tensorboard=false     true also logs to the run's folder tensorboard/
"""

import sys
from contextlib import suppress

from hydra.core.config_store import ConfigStore

from marl_rail.bundled import CONFIGS
from marl_rail.cli import commands
from marl_rail.cli.multirun import is_multirun
from marl_rail.errors import InputError
from marl_rail.jobs.comparing.sweeps import sum_up
from marl_rail.jobs.train import train
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.jobs.training.earlier_runs import default_groups, inherited
from marl_rail.learners.registry import LEARNERS

NEWER_NAMES = "gate", "graph", "paths", "ways"  # a plug-in that had such a name first keeps it, with its options


def _values_of(key: str) -> list[str]:
    return [name for word in sys.argv if word.startswith(f"{key}=") for name in word.partition("=")[2].split(",")]


def _insert_before(keys: tuple[str, ...], words: list[str]) -> None:
    """Insert words before the first of these keys, since Hydra takes keys only in one unbroken row."""
    position = next(k for k, word in enumerate(sys.argv) if word.startswith(keys))
    sys.argv[position:position] = words


def _choose_earlier_groups() -> None:
    """Hydra must know the earlier run's learner and observation to accept their options."""
    words = dict(word.partition("=")[::2] for word in sys.argv)
    resume, init = (words.get(key, "").strip("'\"") for key in ("resume", "init"))
    if resume or init:
        with suppress(InputError, OSError):  # the job reports it
            groups = default_groups(resume, init)
            _insert_before(("resume=", "init="), [f"{key}={name}" for key, name in groups.items() if key not in words])


def _admit_plugins(store: ConfigStore) -> None:
    """Let Hydra accept plug-ins, which have no file in their group. The job imports them, and checks their options."""
    for group in ("obs", "algo"):
        for name in _values_of(group):
            is_plugin = name and not (CONFIGS / group / f"{name}.yaml").exists()
            if is_plugin:
                store.store(group=group, name=name, node={"name": name})
            if is_plugin or name in NEWER_NAMES:
                sys.argv[:] = [f"++{word}" if word.startswith(f"{group}.") else word for word in sys.argv]


def main() -> None:
    store = ConfigStore.instance()
    if not {"-h", "--help"} & set(sys.argv):
        for name in LEARNERS.names():
            store.store(group="algo", name=f"{name}_schema", node=LEARNERS[name].options)
    _choose_earlier_groups()
    _admit_plugins(store)
    seeds = _values_of("seed")
    if is_multirun() and seeds and not ",".join(seeds).isdigit() and not _values_of("test_seed"):
        _insert_before(("seed=",), ["test_seed=0"])
    commands.run(
        "train",
        TrainConfig,
        lambda config: train(config, commands.given_keys()).objective,
        __doc__,
        lambda config: inherited(config, commands.given_keys()),
        sum_up,
    )


if __name__ == "__main__":
    main()
