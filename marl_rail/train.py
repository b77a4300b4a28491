"""Train one policy that all trains share, then compare it with MCTS and simple rules.

python -m marl_rail.train obs=image
python -m marl_rail.train obs=local env=line60 safety=true minutes=3
python -m marl_rail.train env=lines algo=rollout
python -m marl_rail.train env=flatland algo=ppo
python -m marl_rail.train resume=runs/NAME

obs=image         what a train sees: local, vector, image, graph, timeline, flatland, routes, tree, ways, paths,
                  gate, traffic, meet or contests; options as obs.KEY=VALUE
algo=dqn          the learner, or ppo, vdn, qmix, rollout or imitation. On stations also alphazero, on Flatland gate,
                  on circuits actor_critic, and on a line dispatcher, q_table, sarsa, policy_search or central.
                  Options as algo.KEY=VALUE, such as algo.n_step=1
actions=moves     or precedence: go by some way, or give way to a rival. That is the default of algo=rollout
preset=auto       a named file of settings. auto takes the one that fits, and says which;
                  none gives the learner's own defaults. See docs/running/presets.md
minutes=10        the time for the run, of which 70% goes to learning. The first run, on the station, takes less
steps=N           learn for N updates instead; a seed then reproduces the run
curriculum=0      the share of the training over which generated layouts grow
safety=false      true masks every move that could end in deadlock
in_turn=null      true: each train sees the moves made before its turn. false: trains choose at once,
                  as in a plain parallel_env. null: dqn and ppo learn both ways, vdn and qmix at once
-m seed=0,1,2     train each seed, test all on the episodes of test_seed=0, and sum them up
resume=DIR        go on from that run's checkpoint; minutes= then gives it that much more
init=POLICY       start from another policy's weights
episodes=N        of the final comparison: 1000 on a station, 10 on a line
compare=[A,B]     the policies to compare with; on most railways mcts, safe, greedy, random
validation.patience=N    stop after N validations without a new best; also times, episodes, metric, mode, target
keep_checkpoints=N    keep the policies of N moments, in the run's folder checkpoints/
callbacks=[NAME]  plug-ins that are called after each validation
workers=N         with ray=, how many train ppo or rollout together; by default one for each core
wandb.mode=offline    or online, or disabled
tensorboard=false     true also logs to the run's folder tensorboard/
"""

import sys
from functools import partial
from typing import Any, cast

from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from marl_rail.assumptions import collecting_assumptions
from marl_rail.cli import commands
from marl_rail.cli.multirun import is_multirun, job_overrides
from marl_rail.jobs.comparing.sweeps import sum_up
from marl_rail.jobs.config.keys import dotted
from marl_rail.jobs.train import train
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.jobs.training.groups import GROUPS, group_defaults, learner_defaults
from marl_rail.jobs.training.resolving import resolve_config
from marl_rail.learners.registry import LEARNERS


def _run_job(sweep_keys: dict[str, Any], config: DictConfig) -> float:
    with collecting_assumptions():
        return train(*resolve_config(sweep_keys | _users_keys(config), objects={})).objective


def _users_keys(config: DictConfig) -> dict[str, Any]:
    """Return the dotted keys that the user has set, on the command line or in config files of their own."""
    given = dotted(job_overrides())
    names = {group: given[group] for group in GROUPS if given.get(group)}
    defaults = _flattened(OmegaConf.structured(TrainConfig(**group_defaults(names))))  # type: ignore[arg-type]
    config.preset = HydraConfig.get().runtime.choices["preset"] or "none"  # in place of its file's content
    changed = {key: value for key, value in _flattened(config).items() if key in given or value != defaults.get(key)}
    return changed | names


def _flattened(config: DictConfig) -> dict[str, Any]:
    return dotted(cast(dict[str, Any], OmegaConf.to_container(config)))


def _sweep_keys(words: list[str]) -> dict[str, Any]:
    """Return the defaults of a multirun: runs that differ in their seed are tested on the same episodes."""
    seeds = [word.partition("=")[2] for word in words if word.startswith(("seed=", "--seed="))]
    return {"test_seed": 0} if is_multirun(words) and not all(map(str.isdigit, seeds)) else {}


def main() -> None:
    words = sys.argv[1:]
    if not commands.asks_for_help(words):
        for name in LEARNERS.names():
            ConfigStore.instance().store(group="algo", name=f"{name}_schema", node=learner_defaults(name))
    commands.run("train", TrainConfig, partial(_run_job, _sweep_keys(words)), __doc__, sum_up, open_groups=GROUPS)


if __name__ == "__main__":
    main()
