"""Resolve the settings of `train`, for the command line and for Python alike.

In rising order of precedence, a value comes from the defaults, the preset, an earlier run, or the user's keys.
"""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from marl_rail.errors import InputError, require
from marl_rail.formats.checkpoint import Checkpoint, read_checkpoint
from marl_rail.jobs.config.keys import as_object, as_word, dotted, literal, set_keys
from marl_rail.jobs.config.stored import LEARNING_SHARE
from marl_rail.jobs.kind import kind_of
from marl_rail.jobs.loading import load_railway
from marl_rail.jobs.training import earlier_runs
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.jobs.training.groups import DEFAULT_OBS, GROUPS, group_defaults
from marl_rail.jobs.training.presets import Traits, automatic_preset, read_preset
from marl_rail.key_reads import noting_reads
from marl_rail.learners.registry import checkpoint_path
from marl_rail.notices import tell, warn
from marl_rail.observations import make_observation
from marl_rail.observations.registry import OBSERVATIONS
from marl_rail.plugins import import_plugins
from marl_rail.railway.model import Railway
from marl_rail.report.wandb_runs import wandb_variables
from marl_rail.sim.action_spaces import PRECEDENCE

PRESETS_FOR_ANY_KIND = ("precedence",)


class ResolvedConfig(NamedTuple):
    """The arguments of `train`."""

    config: TrainConfig
    railway: Railway
    sources: dict[str, str]  # where the value of each dotted key came from, unless it is the default
    keys_read: frozenset[str]  # in loading the railway


class _Draft:
    """Settings that are being put together, with the source of each value."""

    def __init__(self, groups: Mapping[str, Mapping[str, Any]], objects: Mapping[str, Any]) -> None:
        self.values = OmegaConf.structured(TrainConfig(obs=dict(groups["obs"]), algo=dict(groups["algo"])))
        self.objects = objects
        self.sources: dict[str, str] = {}

    def update(self, keys: Mapping[str, Any], source: str) -> None:
        set_keys(self.values, keys)
        self.sources |= dict.fromkeys(dotted(keys), source)

    def build(self) -> TrainConfig:
        config: TrainConfig = as_object(self.values)
        vars(config).update(self.objects)
        return config


def resolve_config(keys: Mapping[str, Any], objects: Mapping[str, Any]) -> ResolvedConfig:
    """Return all the settings of a run.

    `keys` are the user's dotted keys, which may hold OmegaConf's interpolations. `objects` are further keys whose
    values only Python can give, such as a railway.
    """
    given = {*keys, *objects}
    names = {group: keys[key] for group in GROUPS for key in (group, f"{group}.name") if key in keys}
    for group, name in names.items():
        require(isinstance(name, str), f"{group} takes a name, not {name!r}; a plug-in gets one when it is registered")
    options = {key: value for key, value in keys.items() if key.removesuffix(".name") not in GROUPS}
    asked = set_keys(OmegaConf.structured(TrainConfig), options)
    import_plugins(asked.plugins)

    earlier = None
    if asked.resume:
        folder = Path(asked.resume).expanduser()
        require(folder.is_dir(), f"resume={folder} is not a run's folder")
        earlier = read_checkpoint(folder)
        saved = earlier_runs.resumed_keys(folder, given)
        _require_same_choices(folder, saved, names)
        if options.pop("preset", "auto") not in ("auto", saved["preset"]):
            warn("preset has no effect, since a resumed run keeps its settings.")
        draft = _Draft({"algo": {}, "obs": {}}, objects)
        draft.update(literal(saved), "resume")
    elif asked.init:
        earlier = read_checkpoint(checkpoint_path(asked.init))
        groups = group_defaults(earlier_runs.inherited_names(earlier) | names)
        draft = _Draft(groups, objects)
        draft.update(literal(earlier_runs.inherited_options(earlier, groups)), "init")
    else:
        draft = _Draft(group_defaults(names), objects)
    draft.update(literal(wandb_variables(given)), "environment variable")
    draft.update(options, "user")
    draft.sources |= dict.fromkeys([*objects, *(f"{group}.name" for group in names)], "user")

    with noting_reads() as read:
        railway = draft.build().railway()
    if not earlier and "obs" not in names:
        _open_unfit_obs(draft, railway)
    if not asked.resume:
        _apply_preset(draft, railway, given, earlier)
    config = draft.build()
    if earlier and config.resume and "minutes" in given:
        config.minutes += earlier.seconds / 60 / LEARNING_SHARE
        config.steps = asked.steps
    if config.steps and {"minutes", "steps"} <= given:
        warn("minutes has no effect, since steps sets the length of the run.")
    if any(value not in (None, getattr(railway.rules, key, None)) for key, value in config.rules.items()):
        railway = load_railway(railway, rules=config.rules)
    return ResolvedConfig(config, railway, draft.sources, frozenset(read))


def _open_unfit_obs(draft: _Draft, railway: Railway) -> None:
    """Where the railway does not have the observation that the learner comes with, leave the choice open."""
    name = draft.values.obs["name"]
    try:
        if name != DEFAULT_OBS:
            make_observation(name, railway)
    except InputError:
        draft.values.obs["name"] = DEFAULT_OBS


def _require_same_choices(folder: Path, saved: Mapping[str, Any], names: Mapping[str, str]) -> None:
    """Refuse to resume with another learner or observation. Naming the run's own again changes none of its options."""
    for group in names:
        was = dotted(saved).get(f"{group}.name")
        now = group_defaults(names)[group]["name"]
        require(was == now, f"resume={folder}: {group} was {was}, and cannot change to {now}")


def _apply_preset(draft: _Draft, railway: Railway, given: Collection[str], init: Checkpoint | None) -> None:
    """Set those keys of the preset that the user, the environment's file and `init` have left open, and say so."""
    config = draft.build()

    def is_open(key: str) -> bool:
        group, _, name = key.partition(".")
        if group == "rules":
            return name not in railway.stated_rules and not isinstance(config.env, Railway)  # a built one has set all
        if init and earlier_runs.is_fixed_by_init(key, init, config.algo["name"]):
            return False
        if key == "obs" and config.obs["name"] != DEFAULT_OBS:
            return False  # the learner comes with its own
        return not any(own == key or own.startswith(f"{key}.") for own in given)

    traits = _traits(config, railway, is_open("obs"), is_open("safety"))
    preset = str(config.preset)
    if preset == "auto":
        preset = automatic_preset([*PRESETS_FOR_ANY_KIND, *kind_of(railway).presets], traits, given)
        draft.update(literal({"preset": preset}), "preset=auto")
    settings = {key: value for key, value in read_preset(preset).settings_for(traits).items() if is_open(key)}
    words = " ".join(f"{key}={as_word(value)}" for key, value in settings.items()) or "all its keys are already set"
    if config.preset == "auto" and preset != "none":
        warn(f"preset=auto took {preset}: {words}")  # Python shows no message of a lower level unless it is asked to
    elif preset != "none":
        tell(f"preset={preset}: {words}")
    if "obs" in settings:
        draft.values.obs = {}
        settings = {"obs.name": settings.pop("obs"), **settings}
    draft.update(literal(settings), f"preset {Path(preset).name}")


def _traits(config: TrainConfig, railway: Railway, obs_is_open: bool, safety_is_open: bool) -> Traits:
    """Return what the conditions of presets may ask about. `obs` and `safety` are None while they are open."""
    # A plug-in may have taken the name of one of our newer observations.
    obs = "plug-in" if OBSERVATIONS.needed_for(config.obs["name"]) else config.obs["name"]
    return {
        "algo": config.algo["name"],
        "obs": None if obs_is_open else obs,
        "safety": None if safety_is_open else config.safety,
        "reward": railway.rules.reward,
        "kind": railway.kind,
        "env": railway.name,
        "trains": len(railway.trains),
        "actions": config.actions,
        "precedence": config.actions == PRECEDENCE or obs == "timeline" or railway.rules.reward == "neighbourhood",
        "generated": railway.is_generated,
        "compass": railway.layout.compass,
        **kind_of(railway).preset_traits(railway),
    }
