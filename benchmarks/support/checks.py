"""A result counts only once `marl_rail.check` has confirmed it. A second checker, if given, must agree too."""

import argparse
import subprocess
from pathlib import Path

from marl_rail.checking.options import CheckOptions
from marl_rail.checking.plans import check_plan
from marl_rail.checking.verdict import BrokenRuleError

ROUNDING = 1e-9


def existing_file(text: str) -> Path:
    """Read an argument that names a file, so that a slip is found before anything is measured."""
    path = Path(text).expanduser().resolve()
    if not path.is_file():
        raise argparse.ArgumentTypeError(f"{text} is no file")
    return path


def require_agreement(plan: Path, who: str, found: float, own: float) -> None:
    """Stop the script unless a checker has found the figure that the simulator gave."""
    if abs(found - own) > ROUNDING:
        raise SystemExit(f"{plan}: {who} finds {found}, and the simulator {own}")


def confirm_plan(env: Path, plan: Path, own: float, options: CheckOptions | None = None) -> None:
    """Stop the script unless the plan is valid, and has the delay or cost `own`."""
    try:
        verdict = check_plan(env, plan, options)
    except BrokenRuleError as broken:
        raise SystemExit(f"invalid: {broken}") from None
    require_agreement(plan, "marl_rail.check", verdict.value, own)


def last_lines_of(count: int, *command: object) -> list[str]:
    """Run a second checker on so many plans, and return its verdicts. Stop the script if it refuses one."""
    words = list(map(str, command))
    done = subprocess.run(words, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(words)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout.strip().splitlines()[-count:]
