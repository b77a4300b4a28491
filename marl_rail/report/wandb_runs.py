"""Which W&B run a job logs to: the one that is open, that of a sweep's agent, the one that it resumes, or a new one."""

import os
import secrets
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, cast, get_args

from marl_rail.errors import InputError, naming, require_one_of
from marl_rail.notices import warn

Mode = Literal["offline", "online", "disabled"]
VARIABLES = {key: f"WANDB_{key.upper()}" for key in ("mode", "project", "entity", "name", "dir")}
VARIABLES["group"] = "WANDB_RUN_GROUP"
VARIABLES["id"] = "WANDB_RUN_ID"
OLD_MODES = {"dryrun": "offline", "run": "online"}

_used_ids: set[str] = set()  # by the jobs of this process


@dataclass
class WandbOptions:
    """The keys `wandb.*`."""

    mode: str = "offline"  # `offline`, which needs no login and no network, or `online` or `disabled`
    project: str = "marl_rail"  # the W&B project
    entity: str | None = None  # the W&B team or user
    group: str | None = None  # the group of runs
    name: str | None = None  # the name of the run; by default that of its folder
    dir: str | None = None  # the folder in which W&B makes its own; by default the run's
    id: str | None = None  # the id of the W&B run, which goes on if it exists and the mode is online

    def __post_init__(self) -> None:
        require_one_of("wandb.mode", self.mode, get_args(Mode))

    def located(self) -> "WandbOptions":
        """Return the options with `dir` as an absolute path, so that `resume` works from any folder."""
        return replace(self, dir=self.dir and str(Path(self.dir).expanduser().resolve()))


def wandb_variables(given: Collection[str]) -> dict[str, str]:
    """Return the keys `wandb.*` that W&B's own environment variables set, apart from those that were `given`."""
    keys = {f"wandb.{key}": os.environ.get(name, "") for key, name in VARIABLES.items()}
    keys["wandb.mode"] = OLD_MODES.get(keys["wandb.mode"], keys["wandb.mode"])
    if os.environ.get("WANDB_SWEEP_ID"):  # a sweep's agent sets no mode, and gets no results from an offline run
        keys["wandb.mode"] = keys["wandb.mode"] or "online"
    if keys["wandb.id"] in _used_ids:  # the variable names one run, and not all jobs of a multirun
        keys["wandb.id"] = ""
    found = {key: value for key, value in keys.items() if value and key not in given}
    with naming("WANDB_MODE"):
        require_one_of("wandb.mode", found.get("wandb.mode", "offline"), get_args(Mode))
    return found


@contextmanager
def wandb_run(options: WandbOptions, folder: Path, config: Mapping[str, Any]) -> Iterator[Any]:
    """Yield the W&B run of the job in this folder. It is finished afterwards, unless the user had opened it."""
    run = getattr(sys.modules.get("wandb"), "run", None)
    if run is None or options.mode == "disabled":
        with _own_run(options, folder, config) as run:
            yield run
    else:
        _add_config(run, config)
        yield run


def options_to_resume(options: WandbOptions, run: Any) -> WandbOptions:
    """Return the options with which a resumed job finds this run again. W&B can resume only online."""
    if run.disabled or run.offline:
        return replace(options, id=None)
    return replace(options, mode="online", project=run.project, entity=run.entity or None, id=run.id, name=run.name)


@contextmanager
def _own_run(options: WandbOptions, folder: Path, config: Mapping[str, Any]) -> Iterator[Any]:
    home = Path(options.dir or folder).resolve()
    is_online = options.mode == "online"
    run_id = options.id or secrets.token_hex(4)
    _used_ids.add(run_id)
    with _variables(_own_variables(options.mode, home)):
        import wandb

        stops_service = not is_online and "WANDB_SERVICE" not in os.environ
        try:
            run = wandb.init(
                mode=cast(Mode, options.mode),
                project=options.project,
                entity=options.entity,
                group=options.group,
                name=options.name or folder.resolve().name,
                id=run_id,
                resume="allow" if is_online and options.id else None,
                dir=home,
                config=None if os.environ.get("WANDB_SWEEP_ID") else dict(config),
                allow_val_change=True,
                reinit="create_new",
                settings=wandb.Settings(silent=not is_online, console="off"),
            )
        except (wandb.Error, ValueError) as error:
            raise InputError(f"wandb.mode={options.mode}: {error}") from None
        exit_code = 1
        try:
            if os.environ.get("WANDB_SWEEP_ID"):
                _add_config(run, config)
            yield run
            exit_code = 0
        finally:
            with tolerated():
                run.finish(exit_code=exit_code)
                # `finish` returns before W&B's service has closed the offline log. Only stopping it waits for that.
                if stops_service and wandb.run is None:
                    wandb.teardown()


def _add_config(run: Any, config: Mapping[str, Any]) -> None:
    """Add our keys to those that the user or a sweep has set. Where `algo` is taken, its options get dotted names."""
    taken = dict(run.config)
    keys: dict[str, Any] = {}
    for key, value in config.items():
        is_split = key in taken and isinstance(value, Mapping) and not isinstance(taken[key], Mapping)
        keys |= {f"{key}.{name}": own for name, own in value.items()} if is_split else {key: value}
    run.config.update({key: value for key, value in keys.items() if key not in taken})


def _own_variables(mode: str, home: Path) -> dict[str, str]:
    """Return the settings that W&B takes only from the environment.

    Without them it would stage an offline run's artifacts in the home folder.
    """
    folders = {f"WANDB_{name.upper()}_DIR": str(home / "wandb" / name) for name in ("data", "cache")}
    homeless = not os.access(os.path.expanduser("~"), os.W_OK)  # noqa: PTH111 (Path.home raises where there is none)
    homes = {name: folder for name, folder in folders.items() if homeless and name not in os.environ}
    # The client reports its own errors over the network, offline too, unless this is set before it starts.
    offline = {"WANDB_ERROR_REPORTING": "false", "WANDB_DATA_DIR": folders["WANDB_DATA_DIR"]}
    return homes if mode == "online" else homes | offline


@contextmanager
def _variables(values: dict[str, str]) -> Iterator[None]:
    """Set these environment variables within the block."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def tolerated() -> Iterator[None]:
    """Turn a failure of W&B into a warning. All that it gets is in the run's folder too."""
    import wandb

    try:
        yield
    except (OSError, wandb.Error) as error:
        warn(f"W&B could not record everything: {error}")
