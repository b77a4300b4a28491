"""The command line: Hydra turns `key=value` words into a job's dataclass, and bad input into exit status 2."""

import io
import logging
import os
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from marl_rail.bundled import CONFIGS
from marl_rail.cli.multirun import SweepFolder, is_multirun, join_sweep, note_job, prepare_multirun
from marl_rail.cli.quoting import quoted, without_dashes
from marl_rail.errors import ClusterError, InputError, NoScheduleError, require
from marl_rail.formats.files.safekeeping import files_as_input
from marl_rail.formats.sweep_jobs import SweepJob
from marl_rail.runtime.cluster import code_hash, ray_errors_explained
from marl_rail.runtime.garbage import collect_garbage_rarely
from marl_rail.runtime.interrupts import exit_if_stuck_after_ctrl_c

BAD_INPUT = 2
FAILED = 1
INTERRUPTED = 130

SumUp = Callable[[Path, list[SweepJob]], None]

SHARED_HELP = """
The railway:
  env=NAME|PATH     a bundled name ({envs}),
                    an environment file (.yaml), a folder of line tables, a timetable, a matrix, an edge list,
                    a signalled railway or circuits (.csv or .xlsx), a graph (.graphml), a grid (.txt), or a
                    Flatland level or DISPLIB problem (.json or .json.gz) or a folder of them
  timetable=FILE    another timetable for the line
  trains=N          how many trains to place or generate
  size=N            of generated layouts or levels
  days=200          of an episode on circuits
  dates=day_first   or month_first, where 03/04 is unclear; encoding=cp1250 names a file's code page
  rules.KEY=VALUE   headway, shift, reward, breakdown_rate, slow_rate, ...: see docs/reference/keys.md

Also:
  seed=0            the same seed gives the same episodes
  out=DIR           where to write; by default a new folder under runs/
  figures=png,svg,gif,mp4   files to write beside report.html
  seconds=10        for each timetable, of search, exact, tah_fp and tah_cf; also of mcts, if given
  mcts.iterations=N or mcts.seconds=S    the budget of MCTS for each decision
  device=cpu        or cuda; training takes CUDA where there is such a GPU, and a stored policy the CPU
  plugins=[MODULE]  import modules or .py files of your own: see docs/plugins.md
  python -m marl_rail.list    prints all that can be chosen by name
  --cfg job         print every key with its value
  -m key=a,b        run once for each value (Hydra's multirun), and sum all up in summary.csv
  ray=local|auto|HOST:PORT    spread the work, or the runs of a multirun, over Ray: see docs/running/experiments.md
"""


def run(
    name: str,
    schema: type,
    job: Callable[[Any], object],
    usage: str,
    sum_up: SumUp | None = None,
    open_groups: Sequence[str] = (),
) -> None:
    """Run `job` with configs/`name`.yaml, whose keys and defaults are those of the dataclass `schema`.

    After a multirun, `sum_up` gets its folder and its jobs. Hydra accepts any key below `open_groups`, since only the
    job knows those of a plug-in or an earlier run. Such a job gets Hydra's config in place of the dataclass.
    """
    keys = [field.name for field in fields(schema)]
    words = sorted(without_dashes(sys.argv[1:], keys), key=_is_flag)  # Hydra takes keys only in one unbroken row
    if asks_for_help(words):
        _print_help(usage, schema)
        return
    node = OmegaConf.structured(schema)
    for group in open_groups:
        node[group] = {}
        OmegaConf.set_struct(node[group], False)
    ConfigStore.instance().store(name=f"{name}_schema", node=node)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack the letters of a name
    collect_garbage_rarely()
    _show_messages()
    exit_if_stuck_after_ctrl_c(INTERRUPTED)
    failures: list[Exception] = []
    sweep = is_multirun(words)
    driver_hash = code_hash() if sweep else ""

    def task(config: DictConfig) -> float | None:
        """Run one job, and return what a sweeper should minimise."""
        if sweep:
            join_sweep(config, driver_hash)
            _show_messages()  # a worker of Ray has not done so yet
        try:
            with files_as_input():
                _refuse_unknown_keys(config)
                outcome = job(config if open_groups else OmegaConf.to_object(config))
                objective = outcome if isinstance(outcome, float) else None
                if sweep and sum_up:
                    note_job(config, objective)
                return objective
        except (InputError, NoScheduleError, ClusterError, OmegaConfBaseException, BrokenPipeError) as error:
            if sweep:
                raise  # Hydra brings it back from wherever the job ran, and says which job it was
            failures.append(error)  # past Hydra, which would add a report of its own
            return None

    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra prints errors itself and exits with 1
    try:
        words = [quoted(word, sweep, keys) for word in words]
        sys.argv[1:] = prepare_multirun(words) if sweep else words  # Hydra takes its arguments from nowhere else
        with _summing_up(sum_up), ray_errors_explained():
            hydra.main(str(CONFIGS), name, version_base="1.3")(task)()
        if failures:
            raise failures[0]
    except InputError as error:
        _fail(str(error), BAD_INPUT)
    except (HydraException, OmegaConfBaseException) as error:
        _fail(_explained(error), BAD_INPUT)
    except (NoScheduleError, ClusterError) as error:
        _fail(str(error), FAILED)
    except MemoryError:
        _fail("there is not enough memory for this input with these keys", BAD_INPUT)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(FAILED)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def _is_flag(word: str) -> bool:
    """Tell whether a word is one of Hydra's flags, such as `-m`, or the value of one."""
    return word.startswith("-") or not ("=" in word or word.startswith("~"))


def asks_for_help(words: Sequence[str]) -> bool:
    return "-h" in words or "--help" in words


@contextmanager
def _summing_up(sum_up: SumUp | None) -> Iterator[None]:
    """Sum up the finished jobs of a multirun after the block, even if another job has failed."""
    try:
        yield
    finally:
        sweep = SweepFolder.found
        if sum_up and sweep and (jobs := sweep.jobs()):
            with files_as_input():
                sum_up(sweep.folder, jobs)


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
