"""A measure is the metric by which policies are compared. Tables, charts, validation and sweeps all ask it."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from marl_rail.railway.model import Railway
from marl_rail.sim.reader import Result

TIE = 1e-9  # values that differ by less are equal
ROUNDING = 1e-6  # the relative error of a lower bound, which may come from a solver
UNSOLVED = 10_000.0

Summary = dict[str, Any]  # one policy's entry in results.json
Summaries = Mapping[str, Mapping[str, Any]]  # by the policy's name
Shares = dict[str, float]


class Measure:
    """Each kind of railway has a subclass, which sets the first five attributes."""

    name: ClassVar[str]  # its key in results.json
    field: ClassVar[str]  # of `Result`, which has the value of one episode
    heading: ClassVar[str]  # of its column in a table
    unit: ClassVar[str]  # on a chart's axis
    verdict_text: ClassVar[str]  # says how an episode went; its value is put into the braces

    higher_is_better: ClassVar[bool] = False
    digits: ClassVar[int] = 2
    bound_digits: ClassVar[int] = 4
    values_unsolved: ClassVar[bool] = False  # an episode that is not solved has a value too
    coverage: ClassVar[str] = "solved episodes"  # completes "Means cover ..."
    axis_note: ClassVar[str] = ", mean of solved episodes"
    success: ClassVar[str] = "success_rate"  # the key of the success rate
    outcome_title: ClassVar[str] = "How the episodes ended"
    outcome_unit: ClassVar[str] = "Episodes, %"
    column_notes: ClassVar[Mapping[str, str]] = {}  # sentences that explain its `cells` in the report, by heading

    def value(self, result: Result) -> float:
        """Return the value of an episode that has one."""
        value: float = getattr(result, self.field)
        return value

    @property
    def sign(self) -> int:
        """Return the factor that turns a value into a loss, of which less is better."""
        return -1 if self.higher_is_better else 1

    def failure(self, railway: Railway) -> float:
        """Return the loss of an unsolved episode in a sweep. It must be higher than that of any solved one."""
        return UNSOLVED

    def verdict(self, result: Result) -> str:
        """Say in a few words how an episode went."""
        if result.solved:
            return self.verdict_text.format(self.value(result))
        return "deadlock" if result.deadlocked else "time ran out"

    def loss(self, result: Result) -> float:
        """Return what a sweep over single schedules should minimise."""
        return self.sign * self.value(result)

    def badness(self, result: Result) -> tuple[float, ...]:
        """Return a sort key that is highest for the worst episode."""
        return not result.solved, len(result.deadlocked), self.sign * self.value(result) if result.solved else 0

    def summarise(self, results: Sequence[Result]) -> Summary:
        """Summarise one policy's episodes. The mean covers those with a value, and is None if there are none."""
        by_episode = [self.value(result) if result.solved or self.values_unsolved else None for result in results]
        values = [value for value in by_episode if value is not None]
        outcomes = [result.outcome for result in results]
        summary = {
            "episodes": len(results),
            "success_rate": sum(result.solved for result in results) / len(results),
            "deadlock_rate": outcomes.count("deadlock") / len(results),
            "timeout_rate": outcomes.count("timed_out") / len(results),
            self.name: float(np.mean(values)) if values else None,
            "standard_error": standard_error(values),
            "mean_return": float(np.mean([result.episode_return for result in results])),
            "unfinished_trains": {
                fate: sum(len(getattr(result, fate)) for result in results)
                for fate in ("deadlocked", "waiting", "never_departed")
            },
            "by_episode": by_episode,
        }
        return summary | self.details(results)

    def details(self, results: Sequence[Result]) -> Summary:
        """Return further keys of a summary: the planners' lower bound, and the optimality gap."""
        bounded = [result for result in results if result.solved and result.lower_bound is not None]
        if not bounded:
            return {}
        values = np.array([self.value(result) for result in bounded], float)
        bounds = np.array([result.lower_bound for result in bounded], float)
        for bound, value in zip(bounds, values, strict=True):
            if bound - value > ROUNDING * max(1.0, abs(value)):
                raise RuntimeError(f"a planner's lower bound of {bound} is wrong, since an episode reached {value}")
        bounds = np.minimum(bounds, values)
        return {
            "lower_bound": float(bounds.mean()),
            "gap": float(1 - bounds.sum() / values.sum()) if values.sum() else 0.0,
            "proven_optimal": int((values - bounds <= TIE).sum()),
        }

    def objective(self, summary: Mapping[str, Any], railway: Railway) -> float:
        """Return what a sweep should minimise."""
        failure = self.failure(railway)
        return float(np.mean([failure if value is None else self.sign * value for value in summary["by_episode"]]))

    def merit(self, summary: Mapping[str, Any]) -> tuple[float, ...]:
        """Return a sort key for validation, which keeps the policy with the highest."""
        unfinished = sum(summary["unfinished_trains"].values())
        return summary["success_rate"], -self.sign * (summary[self.name] or 0), -unfinished

    def paired(self, own: Sequence[float | None], rival: Sequence[float | None]) -> dict[str, int]:
        """Count wins, losses and ties by episode. None loses to any value, and ties with None."""
        ours = np.array([np.inf if value is None else self.sign * value for value in own])
        theirs = np.array([np.inf if value is None else self.sign * value for value in rival])
        wins = int((ours < theirs - TIE).sum())
        losses = int((theirs < ours - TIE).sum())
        return {"wins": wins, "losses": losses, "ties": len(ours) - wins - losses}

    def imputed(self, by_episode: Sequence[Sequence[float | None]]) -> list[Any]:
        """Return each policy's values as an array. An unsolved episode counts as the worst that any policy solved."""
        solved = [value for values in by_episode for value in values if value is not None]
        worst = max(solved, key=lambda value: self.sign * value, default=np.nan)
        return [np.array([worst if value is None else value for value in values], float) for values in by_episode]

    def mean_text(self, summary: Mapping[str, Any]) -> str:
        """Write the mean with its standard error."""
        mean = summary[self.name]
        error = summary["standard_error"]
        if mean is None:
            return "-"
        if error is None:
            return f"{mean:.{self.digits}f}"
        return f"{mean:.{self.digits}f} +-{error:.{self.digits}f}"

    def bound_text(self, summary: Mapping[str, Any]) -> str:
        """Say how far from the optimum a policy can be, given a summary that has a `gap`."""
        if summary["proven_optimal"] == summary["episodes"]:
            return "proven optimal"
        if not summary["lower_bound"]:
            return "no lower bound above 0 is known"
        return f"no schedule can beat {summary['lower_bound']:.{self.bound_digits}f}, a gap of {summary['gap']:.1%}"

    def cells(self, summary: Mapping[str, Any]) -> dict[str, str]:
        """Return a policy's cells in the table of a comparison, by their headings."""
        shares = {name.lower(): f"{share:.1%}" for name, share in self.outcome_shares(summary).items()}
        return shares | {self.heading: self.mean_text(summary)}

    def outcome_shares(self, summary: Mapping[str, Any]) -> Shares:
        """Return how things ended, as shares that add up to 1. The first is the good one."""
        return {
            "Solved": summary["success_rate"],
            "Deadlock": summary["deadlock_rate"],
            "Time-out": summary["timeout_rate"],
        }


def standard_error(values: Any) -> float | None:
    """Return the standard error of the values' mean, or None with fewer than two."""
    return float(np.std(values, ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None


def seeds_of(summary: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Return the summary of each seed if the policy is a folder of seeds, and otherwise just its own."""
    return list(summary.get("seeds", [summary]))
