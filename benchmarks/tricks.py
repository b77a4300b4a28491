"""What each extension of numba saves. Its table is in docs/development.md. Run nothing else beside it."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

from support.common import parse_arguments

# A trick, what it does, the figure that it serves, and the tricks that are off on both sides.
TRICKS = [
    ("linking", "Optimises only the kernel at the top", "compile", []),
    ("inline", "Forces small functions into their callers", "batch", []),
    ("by_reference", "Passes tables by address. Measured for the state alone", "batch", ["rows"]),
    ("rows", "Leaves out the test for a negative index", "batch", []),
    ("views", "Opens a state without checking each slice", "batch", []),
    ("hot_kernel", "Looks up the types of the arguments once", "env", []),
]
ROUNDS = 3
FIGURES = {
    "compile": "Compiling",
    "batch": "`batch_env`, no observation",
    "env": "`parallel_env` with `image`",
}


def switch_off(tricks: list[str]) -> None:
    """Before any kernel is defined."""
    from numba.extending import register_jitable

    from marl_rail._compile import by_reference, jit, views

    plain = register_jitable(_nrt=False, forceinline=True)
    replacements: dict[str, tuple[Any, str, Any]] = {
        "linking": (jit, "register_helper", lambda function, **options: register_jitable(**options)(function)),
        "inline": (jit, "inline", jit.inner),
        "by_reference": (by_reference, "address_of", plain(lambda fields: fields)),
        "rows": (by_reference, "as_rows", lambda kind: kind),
        "views": (
            views,
            "view",
            jit.in_callers_frame(lambda memory, start, stop, dtype: memory[start:stop].view(dtype)),
        ),
        "hot_kernel": (jit, "hot_kernel", jit.kernel),
    }
    for trick in tricks:
        setattr(*replacements[trick])


def seconds_for(figure: str, path: Path) -> float:
    from marl_rail import batch_env, load_railway
    from marl_rail.runtime.cores import allot_cores
    from support.stepping import parallel_env_speed, record_batch, replay_seconds

    allot_cores(1)
    if figure == "env":
        return min(1 / parallel_env_speed(path, 0.3) for _ in range(3))
    new_batch = partial(batch_env, load_railway(path), None, size=128)
    started = time.process_time()
    batch = new_batch()
    if figure == "compile":
        return time.process_time() - started
    actions = record_batch(batch, 1500)[0]
    return min(replay_seconds(new_batch, actions) for _ in range(3))


def measured(figure: str, off: list[str], caches: str) -> float:
    """In a process of its own, with a cache of its own."""
    from speed import map_file

    words = [sys.executable, __file__, figure, str(map_file(7 if figure == "env" else 50, 1)), *off]
    cache = {"NUMBA_CACHE_DIR": str(Path(caches, "-".join(["off", *off])))}
    return float(json.loads(subprocess.run(words, env=os.environ | cache, stdout=subprocess.PIPE, check=True).stdout))


def saved_by(trick: str, figure: str, off: list[str], caches: str) -> float:
    """The two sides take turns, and each counts with its best run, since a shared machine's speed drifts."""
    with tempfile.TemporaryDirectory() as empty:
        rounds, folder = (1, empty) if figure == "compile" else (ROUNDS, caches)
        pairs = [[measured(figure, side, folder) for side in (off, [*off, trick])] for _ in range(rounds)]
    with_it, without = map(min, zip(*pairs, strict=True))
    return float(1 - with_it / without)


def main() -> None:
    from support.common import fill_page, kept, table

    rows = []
    with tempfile.TemporaryDirectory() as caches:
        for trick, job, figure, off in TRICKS:
            saved = kept(f"trick-{trick}", partial(saved_by, trick, figure, off, caches))
            rows.append([f"`{trick}`", job, FIGURES[figure], f"{saved:.0%}"])
    fill_page("development.md", {"tricks": table(["Extension", "What it does", "Figure", "Time saved"], rows)})


if __name__ == "__main__":
    parse_arguments(argparse.ArgumentParser(description=__doc__))
    if len(sys.argv) > 1:
        switch_off(sys.argv[3:])
        print(seconds_for(sys.argv[1], Path(sys.argv[2])))
    else:
        main()
