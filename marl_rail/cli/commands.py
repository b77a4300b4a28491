"""The command line: Hydra turns `key=value` words into a job's dataclass, and bad input into exit status 2."""

import atexit
import gc
import io
import logging
import os
import re
import sys
import textwrap
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, ClassVar, NoReturn

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from marl_rail.bundled import CONFIGS
from marl_rail.cli.quoting import quoted
from marl_rail.errors import ClusterError, InputError, NoScheduleError, require
from marl_rail.formats.files.safekeeping import files_as_input
from marl_rail.runtime.cluster import connect, join_as_worker, ray_errors_explained, release

BAD_INPUT = 2
FAILED = 1
INTERRUPTED = 130
MULTIRUN = re.compile(r"-m|--m\w*|\+*hydra\.mode=.?MULTIRUN.?")  # argparse takes any abbreviation

SHARED_HELP = """
The railway:
  env=NAME|PATH     a bundled name ({envs}),
                    an environment file (.yaml), a folder of line tables, a timetable, a matrix or circuits
                    (.csv or .xlsx), a grid (.txt), or a Flatland level or DISPLIB problem (.json or .json.gz)
                    or a folder of them
  timetable=FILE    another timetable for the line
  trains=N          how many trains to place or generate
  size=N            of generated layouts or levels
  days=200          of an episode on circuits
  dates=day_first   or month_first, where 03/04 is unclear; encoding=cp1250 names a file's code page
  rules.KEY=VALUE   headway, shift, reward, breakdown_rate, slow_rate, ...: see docs/railways/simulator.md

Also:
  seed=0            the same seed gives the same episodes
  out=DIR           where to write; by default a new folder under runs/
  figures=png,svg,gif,mp4   files to write beside report.html
  seconds=10        for each timetable, of search, exact, tah_fp and tah_cf; also of mcts, if given
  mcts.iterations=N or mcts.seconds=S    the budget of MCTS for each decision
  device=cpu        where networks run; by default where they were trained, if that is possible
  plugins=[MODULE]  import modules or .py files of your own: see docs/plugins.md
  python -m marl_rail.list    prints all that can be chosen by name
  --cfg job         print every key with its value
  -m key=a,b        run once for each value (Hydra's multirun)
  ray=local|auto|HOST:PORT    spread the work, or the runs of a multirun, over Ray: see docs/running/ray.md
"""


class SweepFolder(Callback):
    """This callback notes where a multirun writes, which Hydra tells only its callbacks."""

    found: ClassVar["SweepFolder | None"] = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self.folder = Path(config.out or config.hydra.sweep.dir).expanduser()
        self._earlier = self._results()
        SweepFolder.found = self

    def _results(self) -> set[tuple[Path, int]]:
        paths = self.folder.glob("*/results.json")
        return {(path.parent, path.stat().st_mtime_ns) for path in paths if path.parent.name.isdigit()}

    def jobs(self) -> list[Path]:
        """Return the folders of the jobs that have written results since the multirun began."""
        return sorted((folder for folder, _ in self._results() - self._earlier), key=lambda path: int(path.name))


def is_multirun() -> bool:
    """Tell whether the command line asks Hydra for a multirun."""
    return any(MULTIRUN.fullmatch(word) for word in sys.argv[1:])


def run(
    name: str,
    schema: type,
    job: Callable[[Any], object],
    usage: str,
    prepare: Callable[[DictConfig], DictConfig] | None = None,
    sum_up: Callable[[Path, list[Path]], None] | None = None,
) -> None:
    """Run `job` with configs/`name`.yaml, whose keys and defaults are those of the dataclass `schema`.

    After a multirun, `sum_up` gets its folder and those of its jobs.
    """
    ConfigStore.instance().store(name=f"{name}_schema", node=schema)
    if {"-h", "--help"} & set(sys.argv):
        _print_help(usage, schema)
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack the letters of a name
    # Looking for garbage among the imported modules, again and again and at exit, takes a third of a short command.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    _show_messages()
    failures: list[Exception] = []
    sweep = is_multirun()
    own_release = release() if sweep else ""

    def task(config: DictConfig) -> float | None:
        """Run one job, and return what a sweeper should make small."""
        if sweep:
            _join_sweep(config, own_release)
        try:
            with files_as_input():
                _refuse_unknown_keys(config)
                objective = job(OmegaConf.to_object(prepare(config) if prepare else config))
                return objective if isinstance(objective, float) else None
        except (InputError, NoScheduleError, ClusterError, OmegaConfBaseException) as error:
            if sweep:
                raise  # Hydra brings it back from wherever the job ran, and says which job it was
            failures.append(error)  # past Hydra, which would add a report of its own
            return None

    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra prints errors itself and exits with 1
    try:
        keys = [field.name for field in fields(schema)]
        sys.argv[1:] = [quoted(word, sweep, keys) for word in sys.argv[1:]]
        if sweep:
            _choose_launcher()
        with ray_errors_explained():
            hydra.main(str(CONFIGS), name, version_base="1.3")(task)()
        if failures:
            raise failures[0]
        if sum_up and SweepFolder.found:
            sum_up(SweepFolder.found.folder, SweepFolder.found.jobs())
    except InputError as error:
        _fail(str(error), BAD_INPUT)
    except (HydraException, OmegaConfBaseException) as error:
        _fail(_explained(error), BAD_INPUT)
    except (NoScheduleError, ClusterError) as error:
        _fail(str(error), FAILED)
    except MemoryError:
        _fail("there is not enough memory for this input with these keys", BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def _print_help(usage: str, schema: type) -> None:
    from marl_rail.formats.environments.request import bundled_names

    print(usage.strip())
    if hasattr(schema, "env"):
        names = textwrap.fill(", ".join(bundled_names()), 100, subsequent_indent=" " * 20)
        print(SHARED_HELP.format(envs=names), end="")


def _show_messages() -> None:
    log = logging.getLogger("marl_rail")
    if not log.handlers:
        log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False


def _choose_launcher() -> None:
    """Turn `ray=` into Hydra's Ray launcher, which runs each job as one task over the connection that it finds."""
    for position, word in enumerate(sys.argv):
        if word.startswith("ray=") and word != "ray=null":
            connect(word.removeprefix("ray=").strip("'\""))
            sys.argv[position] = "hydra/launcher=ray"
            return
    # Left to itself, the launcher would start a Ray that listens to the network and reports its usage.
    if "hydra/launcher=ray" in sys.argv and not any("hydra.launcher.ray.init" in word for word in sys.argv):
        connect("auto" if os.environ.get("RAY_ADDRESS") else "local")


def _join_sweep(config: DictConfig, drivers_release: str) -> None:
    """Give a job of a multirun its own folder, and prepare its process if that is a worker of Ray."""
    launch = HydraConfig.get()
    if launch.runtime.choices["hydra/launcher"] == "ray":
        join_as_worker(drivers_release)
        _show_messages()
        folder = launch.runtime.cwd
        require(Path(folder).is_dir(), f"a multirun on Ray needs the working folder {folder} on every node")
        os.chdir(folder)
    config.out = str(Path(config.out or launch.sweep.dir, str(launch.job.num)))


def given_keys() -> list[str]:
    """Return the keys that this job's command line sets."""
    return [word.partition("=")[0].lstrip("+~") for word in HydraConfig.get().overrides.task]


def _refuse_unknown_keys(node: DictConfig, prefix: str = "") -> None:
    """Refuse a key that `+key=` has added to a dataclass, since OmegaConf would drop it without a word."""
    schema = OmegaConf.get_type(node)
    known = [field.name for field in fields(schema)] if schema and is_dataclass(schema) else None
    for key, value in node.items_ex(resolve=False):
        listed = ", ".join(prefix + name for name in known or ())
        require(known is None or key in known, f"unknown key {prefix}{key!s}; the keys are {listed}")
        if isinstance(value, DictConfig):
            _refuse_unknown_keys(value, f"{prefix}{key!s}.")


def _explained(error: BaseException) -> str:
    """Return Hydra's message and that of its cause, without the parts meant for developers."""
    lines = []
    for failure in (error, error.__cause__):
        text = str(failure or "").split("Config search path")[0].split("To append to your config")[0]
        lines += [line.strip() for line in text.splitlines() if line.strip()]
    noise = ("object_type", "reference_type", "See https")
    return "\n".join(dict.fromkeys(line.replace("full_key:", "key:") for line in lines if not line.startswith(noise)))


def _fail(message: str, status: int) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)
