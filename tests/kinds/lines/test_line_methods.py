"""The published line dispatchers, on cases worked out from the papers' formulas."""

import json
from dataclasses import replace

import numpy as np
import pytest

import marl_rail
from marl_rail import InputError, Simulation, load_policy, load_railway
from marl_rail.envs.batch import Batch
from marl_rail.formats.checkpoint import Checkpoint, read_checkpoint
from marl_rail.jobs.playing import Episode, play
from marl_rail.jobs.train import train
from marl_rail.jobs.training.config import TrainConfig
from marl_rail.kinds.lines.learners import policy_search, q_table, sarsa
from marl_rail.kinds.lines.learners.q_table import QTable, QTableOptions
from marl_rail.kinds.lines.planners.travel_advance import CRITICAL_FIRST, FIXED_PRIORITY, TravelAdvance
from marl_rail.learners.base import Task
from marl_rail.learners.buffers import TransitionBuffer, take_step
from marl_rail.observations import make_observation
from marl_rail.planners.rules import RULES
from marl_rail.report.wandb_runs import WandbOptions
from marl_rail.sim.reader import Result
from railways import call_at, make_line, timetabled, visits


def run(policy, railway, seed=0):
    return play(policy, [Episode(railway, seed)], safety=False)[0]


def task(env="toy"):
    return Task(make_observation("local", load_railway(env)), False, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("standing", "departure"),
    [(["BC"], 1), (["BC", "BA"], 1), (["BC", "BC"], 30), (["BC", "BA", "B"], 30)],
    ids=["one ahead", "one each way", "two ahead", "full"],
)
def test_forced_wait_keeps_a_track_for_the_other_direction(standing, departure):
    line = make_line([3, 3, 3], [2, 2])
    others = [call_at(line, str(k), route, halt=30) for k, route in enumerate(standing)]
    simulation = run(load_policy("forced_wait"), timetabled(line, call_at(line, "T", "AB", halt=1), *others))
    assert visits(simulation, 0)[0][1] in (departure, departure + (departure > 1))


def test_forced_wait_also_guards_the_first_station():
    line = make_line([2, 2])
    simulation = run(load_policy("forced_wait"), timetabled(line, *(call_at(line, k, "AB", halt=5) for k in "12")))
    assert visits(simulation, 1)[0][0] == 5


def test_path_to_destination_waits_for_a_distant_section():
    line = make_line([2, 2, 2, 2])
    railway = timetabled(line, call_at(line, "T", "ABCD", start=1), call_at(line, "far", "DC", run=40))
    assert visits(run(load_policy("path_to_destination"), railway), 0)[0][0] == 41
    assert visits(run(RULES["greedy"], railway), 0)[0][0] == 1


def test_fixed_priority_gives_way_to_an_express_and_critical_first_to_a_full_station():
    line = make_line([1, 3])
    railway = timetabled(line, call_at(line, "goods", "AB", halt=4, priority=3), call_at(line, "express", "BA", halt=2))
    by_priority, by_congestion = (run(TravelAdvance(k, 10), railway) for k in (FIXED_PRIORITY, CRITICAL_FIRST))
    assert (by_priority.outcome, by_congestion.outcome) == ("solved", "solved")
    assert (visits(by_congestion, 0)[1][0], visits(by_congestion, 1)[1][0]) == (4, 15)

    line = make_line([3, 3])
    railway = timetabled(line, call_at(line, "goods", "AB", halt=2, priority=3), call_at(line, "express", "BA", halt=4))
    by_priority, by_congestion = (run(TravelAdvance(k, 10), railway) for k in (FIXED_PRIORITY, CRITICAL_FIRST))
    assert (visits(by_priority, 0)[1][0], visits(by_congestion, 0)[1][0]) == (15, 2)


@pytest.mark.parametrize("order", [FIXED_PRIORITY, CRITICAL_FIRST])
def test_travel_advance_backtracks_while_it_has_time(order):
    line = make_line([1, 1, 1])
    railway = timetabled(line, call_at(line, "east", "ABC"), call_at(line, "west", "CBA", start=3))
    assert run(TravelAdvance(order, 0), railway).outcome == "deadlock"
    assert run(TravelAdvance(order, 60), railway).outcome == "solved"


@pytest.mark.needs("stations")
def test_line_rules_refuse_a_station():
    with pytest.raises(InputError, match="needs a line"):
        load_policy("forced_wait").check(load_railway("station"))
    with pytest.raises(InputError, match="needs a line"):
        q_table.QTable(q_table.QTableOptions(), task("station"))


def test_initial_values_follow_table_one_in_order():
    ahead = [
        [2, 2, 2, 0, 0, 0],
        [1, 2, 2, 2, 0, 0],
        [1, 2, 0, 0, 0, 0],
        [1, 0, 1, 0, 1, 0],
        [0] * 5 + [1],
        [1, 1] + [0] * 4,
    ]
    expected = [[0.5, 0], [0.15, 0.1], [0.5, 0.15], [0.5, 0.85], [0.5, 0.95], [0.5, 0.5]]
    assert q_table.initial_rates(np.array(ahead), 2, prior=True).tolist() == expected
    assert q_table.initial_rates(np.array(ahead), 2, prior=False).tolist() == [[0.5, 0]] + [[0.5, 0.5]] * 5


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("khadilkar", 0.25 * 0.75 + 0.75 * (0.2 + 0.5) / 2),
        ("recursive", 0.25 * 0.75 + 0.75 * (0.2 + (0.25 * 0.5 + 0.75 * 0.9)) / 2),
        ("discounted", 0.75 + 0.6 * (0.2 + (0.5 + 0.6 * 0.9)) / 2),
    ],
)
def test_the_three_q_values(formula, expected):
    method = q_table.params_of(q_table.QTableOptions(formula=formula, weight=0.25, gamma=0.6))
    pair, neighbour = np.array([(3, 4, 0.2, 1), (1, 2, 0.9, 5)], q_table.PAIR)
    q_table.add_neighbour(pair, neighbour, method)
    assert q_table.q_value(pair, method) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("wait", "move", "epsilon", "prob"),
    [
        (0.2, 0.6, 1, 0.75),
        (0.2, 0.6, 0, 1),
        (0.6, 0.2, 0, 0),
        (0.5, 0.46, 0, 0.9),
        (0.6, 0.2, 0.4, 0.1),
        (0, 0, 0.5, 0.7),
    ],
)
def test_the_modified_epsilon_greedy_policy(wait, move, epsilon, prob):
    assert q_table.move_prob(wait, move, epsilon, q_table.params_of(q_table.QTableOptions())) == pytest.approx(prob)


def test_success_means_within_rho_of_the_best_so_far():
    learner = q_table.QTable(q_table.QTableOptions(prior=False), task())
    visited = np.zeros(learner.pairs.shape, bool)
    visited[0, 1] = True
    successes = []
    for outcome, delay in (("deadlock", 0), ("solved", 10), ("solved", 12.5), ("solved", 8), ("solved", 10.1)):
        learner.count_episode(visited, Result(outcome, 0, delay, (), (), ()))
        successes.append(learner.pairs["successes"][0, 1])
    assert successes == [0.5, 1.5, 2.5, 3.5, 3.5]
    assert learner.pairs["episodes"][0].tolist() == [1, 6]
    assert [learner.options.epsilon(episode / 500) for episode in (0, 150, 300, 499)] == pytest.approx(
        [1, 0.55, 0.1, 0.1]
    )


def test_an_episode_links_each_trains_own_pairs():
    learner = q_table.QTable(q_table.QTableOptions(), task())
    simulation = Simulation(learner.railway, safety=True)
    learner.epsilon, learner.params = 0.0, learner.params._replace(tau=0.0, alpha=1.0, forced_wait=False)  # always move
    learner.learn_from(simulation)
    assert (learner.pairs["followed"] - 1).sum(axis=0).tolist() == [0, 8 * (9 - 1)]
    assert set(learner.pairs["episodes"].ravel()) == {1, 2}


def test_sarsa_matches_the_textbook_update_with_accumulating_traces():
    values, rate, gamma, decay = np.array([1.0, 2.0, 4.0]), 0.5, 0.9, 0.9 * 0.8
    expected, eligibility, visited = values.copy(), np.zeros(3), [0, 1, 0, 2]
    for pair, following in zip(visited, [*visited[1:], None], strict=True):
        error = (-10 if following is None else gamma * expected[following]) - expected[pair]
        eligibility = decay * eligibility + (np.arange(3) == pair)
        expected += rate * error * eligibility
    traces = sarsa.Traces(np.zeros((2, sarsa.TRACE_LENGTH), int), np.zeros(2, int), rate, gamma, decay)
    for pair in visited:
        sarsa.take_pair(values, traces, 1, pair)
    sarsa._end_episode(values, traces, -10.0)
    assert values == pytest.approx(expected)


def search_policy(weights):
    return policy_search.PolicySearchPolicy(Checkpoint({}, {"name": "local"}, [10], 2, {"network": weights}))


def test_the_search_network_has_352_weights_three_tanh_layers_and_a_softmax():
    weights, seen = np.random.default_rng(0).normal(0, 0.5, 352), np.array([[0, 1, 0, 1, 2, 1, 0, 1, 0, 2]], np.float32)
    signal = seen[0]
    for layer in weights[:330].reshape(3, 10, 11):
        signal = np.tanh(layer[:, 0] + layer[:, 1:] @ signal)
    head = weights[330:].reshape(2, 11)
    odds = np.exp(head[:, 0] + head[:, 1:] @ signal)
    assert search_policy(weights).move_probs(seen)[0] == pytest.approx(odds[1] / odds.sum(), rel=1e-4)


def test_search_rollouts_and_the_saved_policy_play_alike():
    learner = policy_search.PolicySearch(policy_search.PolicySearchOptions(), task("line60"))
    weights = np.random.default_rng(1).normal(0, 0.3, 352)
    inside = Simulation(learner.task.railway, 5)
    learner.play(weights, [inside])
    assert inside.result() == run(search_policy(weights), learner.task.railway, 5).result()
    weights[:], weights[-11] = 0, 99  # always move
    assert (
        run(search_policy(weights), learner.task.railway).result()
        == run(load_policy("forced_wait"), learner.task.railway).result()
    )


def test_the_central_controller_chains_the_decisions_of_all_trains():
    line = make_line([2, 2])
    railway = timetabled(line, call_at(line, "one", "AB"), call_at(line, "two", "BA"))
    batch = Batch([Simulation(railway)], make_observation("vector", railway))
    replay = TransitionBuffer(batch.observation, 1, 100, central=True)
    for _ in range(6):
        replay.add_step(take_step(batch, np.array([1])))
    assert replay.next_slots[:6].tolist() == [1, 2, 3, 4, 5, -2]
    assert replay.rewards.sum() == -11


@pytest.mark.parametrize(
    ("algo", "steps"), [({"name": "q_table"}, 40), ({"name": "sarsa"}, 20), ({"name": "policy_search", "runs": 1}, 6)]
)
def test_train_resume_and_transfer(tmp_path, algo, steps):
    config = TrainConfig(
        env="toy", obs="local", algo=algo, steps=steps, compare=["random"], figures=[], wandb=WandbOptions("disabled")
    )
    summaries = train(replace(config, out="first")).results
    config = replace(config, episodes=1, compare=[])
    train(replace(config, out="again"))
    np.testing.assert_equal(*(read_checkpoint(tmp_path / name).training for name in ("first", "again")))
    if algo["name"] != "sarsa":  # which the report, too, finds no good
        assert summaries["trained"]["mean_delay"] < summaries["random"]["mean_delay"]

    train(replace(config, resume="again", steps=steps + 1))
    assert read_checkpoint(tmp_path / "again").steps == steps + 1
    train(replace(config, init="first", env="line60", trains=8, steps=1, out="further"))
    assert read_checkpoint(tmp_path / "further").steps == 1

    policy, env = marl_rail.load_policy("further"), marl_rail.parallel_env("toy", "local", safety=True)
    observations, _ = env.reset(seed=0)
    while env.agents:
        actions = policy.act(observations)
        assert all(observations[agent]["action_mask"][action] for agent, action in actions.items())
        observations, *_ = env.step(actions)


@pytest.mark.parametrize(("algo", "obs"), [("q_table", "local"), ("central", "vector")])
def test_an_algorithm_brings_its_observation(command, tmp_path, algo, obs):
    words = "env=toy", "steps=1", "episodes=1", "compare=tah_fp", "wandb.mode=disabled", "rules.patience=20", "out=run"
    command("train", f"algo={algo}", "figures=[]", *words)
    assert read_checkpoint(tmp_path / "run").obs["name"] == obs
    assert list(json.loads((tmp_path / "run/results.json").read_text())["policies"]) == ["trained", "tah_fp"]


@pytest.mark.parametrize(
    ("name", "rule", "published"),
    [
        ("basic-line-60trains", "forced_wait", 4.35),
        ("basic-line", "forced_wait", 16.35),
        ("basic-line-60trains", "path_to_destination", 714),
        ("basic-line", "path_to_destination", 2004),
    ],
)
def test_rules_reproduce_prasads_table(lines, name, rule, published):
    railway = load_railway(lines / name)
    results = [each.result() for each in play(load_policy(rule), [Episode(railway, k) for k in range(100)], False)]
    assert all(result.solved for result in results)
    assert np.mean([result.delay for result in results]) == pytest.approx(published, rel=0.1)


def test_init_and_resume_bring_the_learner_and_its_options(command, tmp_path):
    quick = "episodes=1", "compare=[]", "figures=[]", "wandb.mode=disabled"
    command("train", "algo=q_table", "algo.episodes=2", "obs.ahead=3", "env=toy", *quick, "out=first")
    command("train", "init=first", "env=line60", *quick, "out=further")
    command("train", "resume=further", "algo.episodes=3")
    checkpoint = read_checkpoint(tmp_path / "further")
    assert (checkpoint.algo["name"], checkpoint.obs["ahead"], checkpoint.steps) == ("q_table", 3, 3)


def test_a_table_that_always_waits_still_moves_after_the_longest_wait():
    line, values = make_line([2, 2]), np.tile(np.float32([1, 0]), (3**10, 1))
    policy = q_table.QTablePolicy(Checkpoint({"longest_wait": 4}, {"name": "local"}, [10], 2, {"values": values}))
    assert [entered for entered, *_ in visits(run(policy, timetabled(line, call_at(line, "T", "AB"))), 0)] == [4, 8, 22]


@pytest.mark.needs("stations")
def test_early_departures_free_only_a_train_with_no_minimum_halt():
    line = make_line([2, 2, 2])

    def left_b(halt, **rules):
        train = call_at(line, "a", "ABC", halt=halt)
        hurried = train.itinerary[1]._replace(duration=4)
        train = replace(train, itinerary=(train.itinerary[0], hurried, *train.itinerary[2:]))
        simulation = Simulation(load_railway(timetabled(line, train), rules=rules))
        load_policy("safe").play(simulation)
        return simulation.state.journal["left"][2]

    assert [left_b(0), left_b(0, early_departures=True), left_b(1, early_departures=True)] == [10, 4, 12]
    with pytest.raises(InputError, match="early_departures needs a line"):
        load_railway("station", rules={"early_departures": True})


@pytest.mark.parametrize(("keep_prior", "waits"), [(True, True), (False, False)])
def test_without_its_prior_a_table_moves_in_states_that_it_never_met(keep_prior, waits):
    task = Task(make_observation("local", load_railway("toy")), False, np.random.default_rng(0))
    learner = QTable(QTableOptions(keep_prior=keep_prior), task)
    learner.learn(0)
    values, met = learner.weights()["values"], (learner.pairs["episodes"] > 1).any(axis=1)
    assert (values[~met, 0] > values[~met, 1]).any() == waits
    assert (values[met, 0] != values[met, 1]).any()
