"""What the base class of measures makes of lower bounds, and of a value that should be high."""

from types import SimpleNamespace

import pytest

from marl_rail.report.measure import Measure


class Minutes(Measure):
    name = "minutes"

    def value(self, result):
        return result.minutes


class Punctuality(Minutes):
    higher_is_better = True


def episode(minutes, lower_bound=None):
    return SimpleNamespace(solved=True, deadlocked=(), minutes=minutes, lower_bound=lower_bound)


def summary(*values):
    solved = [value for value in values if value is not None]
    return {"by_episode": values, "minutes": sum(solved) / len(solved), "success_rate": 1, "unfinished_trains": {}}


def test_a_lower_bound_above_the_value_is_an_error_beyond_rounding():
    details = Minutes().details([episode(30, 30 + 1e-9), episode(30, 20)])
    assert (details["proven_optimal"], details["lower_bound"]) == (1, 25)
    with pytest.raises(RuntimeError, match=r"lower bound of 30\.01 is wrong"):
        Minutes().details([episode(30, 30.01), episode(30, 20)])


@pytest.mark.parametrize(("measure", "better", "worse"), [(Minutes(), 1, 2), (Punctuality(), 2, 1)])
def test_every_ranking_follows_the_direction_of_the_measure(measure, better, worse):
    objectives = [measure.objective(summary(better, second), None) for second in (better, worse, None)]
    assert objectives[0] < objectives[1] < objectives[2]
    assert measure.merit(summary(better)) > measure.merit(summary(worse))
    assert measure.loss(episode(better)) < measure.loss(episode(worse))
    assert measure.badness(episode(better)) < measure.badness(episode(worse))
    assert measure.paired([better], [worse])["wins"] == 1
    assert measure.imputed([[better, None], [worse]])[0].tolist() == [better, worse]
