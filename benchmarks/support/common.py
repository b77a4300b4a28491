"""What the benchmark scripts share: finished steps are kept, so a script can be stopped and started again.

They are kept for one version of the code, so no figure outlives a change. A script prints its tables, and changes the
manual only with `--write`.
"""

import argparse
import hashlib
import json
import platform
import re
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from marl_rail import train_policy
from marl_rail.errors import InputError
from marl_rail.formats.checkpoint import read_checkpoint
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.jobs.comparing.comparison import compare
from marl_rail.jobs.evaluate import EvaluateConfig
from marl_rail.jobs.playing import Episode
from marl_rail.kinds.flatland.checking import flatland_python
from marl_rail.report.measure import Summary
from marl_rail.runtime.cluster import code_hash
from marl_rail.runtime.cores import core_count
from support.inputs import ABSENT
from support.inputs import ROOT as ROOT


def code_version() -> str:
    """The last commit that changed more than the docs, and a hash of any such changes since."""

    def git(*words: str) -> str:
        paths = "--", ".", ":!docs", ":!README.md", ":!tests", ":!benchmarks/results"
        done = subprocess.run(["git", "-C", str(ROOT), *words, *paths], capture_output=True, text=True)
        return done.stdout

    changes = git("diff", "HEAD") + "".join(
        (ROOT / name).read_text(errors="replace")
        for name in git("ls-files", "--others", "--exclude-standard").splitlines()
    )
    commit = git("log", "-1", "--format=%h").strip() or code_hash()[:7]
    return commit + f"-{hashlib.sha256(changes.encode()).hexdigest()[:7]}" * bool(changes)


KEPT = ROOT / "runs" / "benchmarks" / code_version()
rewrites_the_manual = False


def parse_arguments(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Read the command line, with the option `--write` that all scripts share."""
    global rewrites_the_manual
    parser.add_argument("--write", action="store_true", help="put the results into the manual")
    arguments = parser.parse_args()
    rewrites_the_manual = arguments.write
    return arguments


def destination(path: Path) -> Path:
    """Return where a file of the project is to be written: in its place with `--write`, and otherwise as a copy."""
    target = path if rewrites_the_manual else KEPT / "output" / path.relative_to(ROOT)
    target.parent.mkdir(parents=True, exist_ok=True)
    return target


def image_path(name: str) -> Path:
    return destination(ROOT / "docs" / "images" / f"{name}.png")


def kept(name: str, measure: Callable[[], Any]) -> Any:
    path = KEPT / f"{name}.json"
    if not path.exists():
        print(f"Measuring {name}", flush=True)
        write_atomically(path, json.dumps(measure()))
    return json.loads(path.read_text())


def trained(name: str, **settings: Any) -> Path:
    folder = KEPT / name
    if not (folder / "results.json").exists():
        print(f"Training {name}", flush=True)
        if (folder / "checkpoint.safetensors").exists():
            train_policy(resume=folder, env=settings.get("env", "station"))
        else:
            defaults: dict[str, Any] = {"in_turn": True, "wandb": {"mode": "disabled"}}
            train_policy(**defaults | settings, episodes=1, compare=[], out=folder)
    return folder


def training_seconds(folder: Path) -> float:
    return read_checkpoint(folder).seconds


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine() -> str:
    return f"{core_count()} core{'s' * (core_count() > 1)} ({platform.machine()}), Python {platform.python_version()}"


def fill_page(page: str, parts: dict[str, str]) -> None:
    """Print the parts. With `--write`, put each between `<!-- name -->` and `<!-- end -->` in a page of the manual."""
    print(*parts.values(), sep="\n\n")
    if not rewrites_the_manual:
        print(f"--write would put that into docs/{page}.")
        return
    path = ROOT / "docs" / page
    text = path.read_text(encoding="utf-8")
    homeless = {}
    for name, content in parts.items():
        slot = re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)
        if slot:
            text = text[: slot.start(1)] + content + "\n" + text[slot.end(1) :]
        else:
            homeless[name] = content
    write_atomically(path, text)
    print(f"Wrote {path}")
    if homeless:
        raise SystemExit("\n\n".join(f"{path} has no <!-- {name} --> for:\n{part}" for name, part in homeless.items()))


def read_table(page: str, name: str) -> list[dict[str, str]]:
    """Return the rows of the table that has this name in a page of the manual."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8").partition(f"<!-- {name} -->")[2].partition("<!-- end")[0]
    lines = [line.strip("|").split("|") for line in text.splitlines() if line.startswith("|")]
    header, _, *rows = ([cell.strip() for cell in line] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


def add_tables(parser: argparse.ArgumentParser, *parts: Callable[[], str]) -> None:
    """Add the argument `tables`, which chooses among these functions. Each is named as its place in the page."""
    named = {part.__name__: part for part in parts}

    def part_named(name: str) -> Callable[[], str]:
        if name not in named:
            raise argparse.ArgumentTypeError(f"{name} is none of {', '.join(named)}")
        return named[name]

    parser.add_argument("--tables", nargs="+", type=part_named, default=parts, help=f"some of {', '.join(named)}")


def write_tables(page: str, parts: Iterable[Callable[[], str]]) -> None:
    """Measure these tables, for a page of the manual."""
    fill_page(page, {part.__name__: part() for part in parts})


def evaluated(env: str, policy: str, episodes: int = 1000, **settings: Any) -> Summary:
    """What `evaluate` reports."""
    config = EvaluateConfig(env=env, **settings)
    railway = config.railway()
    tests = [Episode(railway, seed) for seed in config.episode_seeds(episodes)]
    return compare(config.policies([policy], railway), tests, config.safety, in_turn=config.in_turn)[policy]


def above(summary: Summary, rival: Summary) -> float:
    """The share by which the steps exceed the rival's, over the episodes that both solve."""
    pairs = [pair for pair in zip(summary["by_episode"], rival["by_episode"], strict=True) if None not in pair]
    return float(sum(own for own, _ in pairs) / sum(theirs for _, theirs in pairs) - 1)


def require_flatland() -> str:
    """Return the Python that has flatland-rl, or end the script with advice."""
    try:
        return flatland_python()
    except InputError:
        print("This benchmark needs flatland-rl. Run `make flatland`, or set FLATLAND_PYTHON.", file=sys.stderr)
        sys.exit(ABSENT)


def flatland_side(*words: object, script: str = "flatland_side.py") -> str:
    command = [require_flatland(), ROOT / "benchmarks" / "in_flatland" / script, *words]
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True).stdout
