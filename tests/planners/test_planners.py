from functools import partial

import numpy as np
import pytest

from marl_rail import load_railway
from marl_rail._compile.cache import source_digest
from marl_rail.jobs.comparing.comparison import compare
from marl_rail.jobs.playing import Episode, play
from marl_rail.jobs.policies import named_policy
from marl_rail.planners.mcts.options import MCTSOptions
from marl_rail.planners.rules import RULES
from railways import call_at, make_line, station_with, timetabled
from remembered import remembered

# Published safe greedy (R0) of Doshi et al., where `safe` must come within 6%.
PUBLISHED = {"Konkan": 42.60, "Ajmer": 4.12, "Kanpur": 1.29, "HYP-2": 4.31}
PUBLISHED |= {"HYP-1": 16.49, "HYP-3": 0.83, "HYP-7": 1228.3}
LIMITS = {name: 1.06 * delay for name, delay in PUBLISHED.items()}
# Here `safe` is further from the published rule, so the limit is 1% above its figure in docs/results/results.md.
LIMITS |= {
    name: 1.01 * delay for name, delay in {"HYP-4": 1392, "HYP-5": 731.3, "HYP-6": 7.066, "HYP-8": 183.3}.items()
}


def results(policy, railway, seeds=(0,)):
    return [each.result() for each in play(policy, [Episode(railway, seed) for seed in seeds], safety=False)]


@pytest.mark.needs("stations")
def test_greedy_takes_the_fastest_route():
    (result,) = results(RULES["greedy"], station_with("station_seconds", ("1", "18")))
    assert result.steps == 1 + 60 + 50 + 50 + 50 + 50 + 60 + 60 + 1


@pytest.mark.needs("stations")
def test_mcts_without_the_mask_and_safe_solve_what_greedy_cannot():
    railway = load_railway("station")
    policies = {"mcts": named_policy("mcts", None, MCTSOptions()), **RULES}
    summaries = compare(policies, [Episode(railway, seed) for seed in range(60)], safety=False)
    assert [summary["safety"] for summary in summaries.values()][:4] == [False, False, False, True]
    assert summaries["mcts"]["success_rate"] == summaries["safe"]["success_rate"] == 1
    assert summaries["greedy"]["deadlock_rate"] > 0.15
    assert summaries["mcts"]["mean_steps"] < 0.7 * summaries["random"]["mean_steps"]


@pytest.mark.needs("lines")
@pytest.mark.parametrize("options", [MCTSOptions(), MCTSOptions(seconds=0.005)])
def test_mcts_holds_a_goods_train_for_an_express(options):
    line = make_line([2, 2, 2])
    railway = timetabled(
        line, call_at(line, "goods", "AB", run=30, priority=3), call_at(line, "express", "ABC", start=1)
    )
    assert results(RULES["safe"], railway)[0].delay == pytest.approx(3 * 30 / 5)
    assert results(named_policy("mcts", None, options), railway)[0].delay == pytest.approx(2 * 12 / 3 / 5)


@pytest.mark.needs("lines")
@pytest.mark.parametrize("policy", [named_policy("mcts", None, MCTSOptions(iterations=20)), RULES["random"]])
def test_a_seed_reproduces_a_random_policy(policy):
    railway = load_railway("toy", rules={"breakdown_rate": 0.1})
    first, again, other = results(policy, railway, (1, 1, 2))
    assert first == again != other


@pytest.mark.needs("lines")
def test_paired_outcomes_count_failures():
    from marl_rail.kinds.lines.kind import MeanDelay

    assert MeanDelay().paired([1, 2, 3, None, None, 4], [2, 2, 1, 5, None, None]) == {"wins": 2, "losses": 2, "ties": 2}


@pytest.mark.needs("lines")
@pytest.mark.parametrize("name", LIMITS)
def test_safe_schedules_pass_the_independent_check(lines, check_schedule, tmp_path, name):
    from marl_rail.kinds.lines.scheduling.listings import write_schedule

    delays = []
    reader = source_digest("marl_rail.jobs.loading"), source_digest("marl_rail.kinds.lines.kind")
    for timetable in (lines / name / "perturbed_timetables").glob("*.csv"):
        read = partial(load_railway, lines / name, timetable=timetable, rules={"shift": 0})
        railway = remembered(timetable, [*reader, timetable, *sorted((lines / name).glob("*.csv"))], read)
        (simulation,) = play(RULES["safe"], [Episode(railway, 0)], safety=False)
        assert simulation.outcome == "solved"
        write_schedule(tmp_path / "schedule.csv", railway, simulation.state.journal)
        delays.append(check_schedule(lines / name, timetable, tmp_path / "schedule.csv"))
        assert delays[-1] == pytest.approx(simulation.result().delay)
    assert len(delays) == 10
    assert np.mean(delays) <= LIMITS[name]
