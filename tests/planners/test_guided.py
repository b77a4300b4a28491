import numpy as np
import pytest

from marl_rail import InputError, Policy, Simulation, load_policy, load_railway
from marl_rail.jobs.playing import Episode, play
from marl_rail.planners.guidance import Guidance


class MainLine(Policy):
    """Never waits, and so often deadlocks."""

    obs = "vector"

    def __init__(self):
        self.batches = []

    def choose(self, observations, masks):
        self.batches.append(len(masks))
        return masks[:, 1:].argmax(axis=1) + 1


class Hopeful(MainLine):
    """Takes every state for as good as it can be."""

    def guidance(self, observations, masks, railway):
        return Guidance(np.zeros(masks.shape), np.ones(len(masks)))


def guided(guide, **options):
    return load_policy("mcts", mcts={"guide": guide, **options})


def solved(policy, railway, episodes=40):
    return [each.result().solved for each in play(policy, [Episode(railway, seed) for seed in range(episodes)], False)]


@pytest.mark.needs("stations")
def test_rollouts_solve_all_that_the_guide_solves_and_more():
    railway = load_railway("station")
    guide = MainLine()
    alone = solved(guide, railway)
    guide.batches.clear()
    together = solved(guided(guide, iterations=8), railway)
    assert all(with_search for by_itself, with_search in zip(alone, together, strict=True) if by_itself)
    assert sum(together) >= sum(alone) + 5
    assert max(guide.batches) == 40


@pytest.mark.needs("stations")
def test_values_lead_the_search_to_the_optimum_of_two_trains():
    episodes = [Episode(load_railway("station", trains=2), seed) for seed in range(15)]
    best = [each.now for each in play(load_policy("exact"), episodes, False)]
    assert [each.now for each in play(guided(Hopeful(), iterations=300), episodes, False)] == best


@pytest.mark.needs("stations")
def test_each_layout_has_its_own_search_and_a_batch_changes_no_result():
    railway = load_railway("generated", size=2, trains=3)
    policy = guided("general", iterations=4)
    together = play(policy, [Episode(railway, seed) for seed in range(3)], False)
    for seed, played in enumerate(together):
        simulation = Simulation(railway, seed, split="test")
        while not simulation.done:
            simulation.act(policy.decide(simulation))
        assert simulation.result() == played.result()


@pytest.mark.needs("stations")
@pytest.mark.parametrize("options", [{}, {"guide": MainLine()}, {"guide": Hopeful()}])
def test_a_search_reports_its_visits(options):
    simulation = Simulation(load_railway("station"), 2)
    visits = load_policy("mcts", mcts={"iterations": 50, **options}).visits(simulation)
    assert visits.sum() == 50
    assert np.array_equal(visits > 0, simulation.mask > 0)


@pytest.mark.needs("stations", "lines")
def test_a_guided_search_can_be_timed_and_runs_on_a_line():
    assert sum(solved(guided(MainLine(), seconds=0.001), load_railway("station", trains=1), 2)) == 2
    line = load_railway("toy")
    (searched,) = play(guided(MainLine(), iterations=3), [Episode(line, 0)], True)
    (alone,) = play(MainLine(), [Episode(line, 0)], True)
    assert searched.result().solved
    assert searched.result().delay <= alone.result().delay


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"guide": "safe"}, "mcts.guide=safe is no guide"),
        ({"guide": "mcts"}, "is no guide"),
        ({"guide": "nowhere"}, "nowhere: there is no checkpoint"),
        ({"rollouts": True}, "needs mcts.guide"),
        ({"iteration": 3}, "mcts.iteration"),
    ],
)
def test_a_bad_guide_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        load_policy("mcts", mcts=keys)
