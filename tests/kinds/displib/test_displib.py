"""DISPLIB problems as a user meets them."""

import copy
import gzip
import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test

import marl_rail
from displib_reference import cost_of, single_track
from marl_rail import InputError, Simulation, load_policy, load_railway
from marl_rail.errors import NoScheduleError
from marl_rail.jobs.evaluate import EvaluateConfig, evaluate_for_sweep
from marl_rail.jobs.schedule import ScheduleConfig, schedule
from marl_rail.jobs.training import loop as training_loop
from marl_rail.jobs.training import validation
from marl_rail.kinds.displib import observation as contests
from marl_rail.kinds.displib.sim.credit import MIN_STAKE, judge_decisions
from marl_rail.observations import make_observation
from marl_rail.planners.search.planner import SearchOptions
from marl_rail.sim.registry import rulebook_of
from paths import ROOT

# The cheap train could set off 10 s before the dear one, which would then wait 290 s. Giving way takes it 310 s.
MEET = single_track([(0, 1, 1), (10, -1, 5)], stations=2)
FIRST_COME, BEST = 5 * 290, 310
BUSY = single_track([(0, 1, 1), (10, -1, 5), (200, 1, 2), (400, -1, 1)], stations=4, release=20)


def stored(problem, name="problem.json"):
    path, text = Path(name), json.dumps(problem).encode()
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(gzip.compress(text) if name.endswith(".gz") else text)
    return name


def scheduled(problem, **keys):
    keys.setdefault("search", SearchOptions(iterations=300))
    return schedule(ScheduleConfig(env=stored(problem), out="plan", **keys))


def test_the_command_writes_the_best_solution_and_its_report(command):
    printed = command("schedule", f"env={stored(MEET, 'meet.json.gz')}", "out=plan", "figures=[png]").stdout
    solution, results = (json.loads(Path("plan", name).read_text()) for name in ("solution.json", "results.json"))
    assert cost_of(MEET, solution) == results["objective"] == results["policies"]["search"]["objective"] == BEST
    assert f"at a cost of {BEST}" in printed
    page = Path("plan/report.html").read_text()
    assert "Train 0: 310 s late, cost 310" in page
    assert "Train 1, from 10 s to 310 s" in page
    assert Path("plan/figures/occupation.png").is_file()


def test_the_example_of_the_manual():
    example = ROOT / "examples" / "meet.json"
    results = marl_rail.evaluate_policies(["first_come", "search"], env=str(example), figures=[])
    assert [each["objective"] for each in results.values()] == [1600, 340]


def test_policies_are_compared_by_the_problems_cost():
    results = marl_rail.evaluate_policies(
        ["first_come", "search", "mcts"], env=stored(MEET), out="runs/a", mcts={"iterations": 50}
    )
    assert [each["by_episode"] for each in results.values()][:2] == [[FIRST_COME], [BEST]]
    assert results["mcts"]["success_rate"] == 1
    assert results["search"]["paired"]["wins"] == 1


def test_a_problem_with_no_plan_says_so_and_leaves_no_solution(command):
    scheduled(MEET)
    hopeless = copy.deepcopy(MEET)
    hopeless["trains"][0][-1]["start_ub"] = hopeless["trains"][1][-1]["start_ub"] = 400
    message = command("schedule", f"env={stored(hopeless)}", "out=plan", status=1).stderr
    assert "no feasible plan" in message
    assert "train 1 cannot start operation 6 by its start_ub of 400" in message
    assert not Path("plan/solution.json").exists()


@pytest.mark.parametrize("kept", [False, True])
def test_pinned_trains_that_block_each_other_have_no_plan(kept):
    def train(*names):
        own = [{"successors": [k + 1], "resources": [{"resource": name}]} for k, name in enumerate(names)]
        # With no duration, one train could run through before the other appears, in the same second.
        return [own[0] | {"start_ub": 0, "min_duration": 1}, *own[1:], {"successors": []}]

    other = [train("b")[0] | {"successors": []}] if kept else train("b", "a")
    with pytest.raises(NoScheduleError, match="no feasible plan"):
        scheduled({"trains": [train("a", "b"), other], "objective": []})
    assert "Deadlock under search" in Path("plan/report.html").read_text()


def test_iterations_reproduce_a_solution():
    texts = set()
    for _ in range(2):
        scheduled(BUSY)
        texts.add(Path("plan/solution.json").read_text())
    assert len(texts) == 1


def changed(path, value):
    problem = inner = copy.deepcopy(MEET)
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = value
    return problem


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("trains", 1, 3, "successors"), [2], "train 1, operation 3: a successor, which is a later operation"),
        (("trains", 1, 3, "successors"), [99], "train 1, operation 3: a successor.* to 6, not 99"),
        (("trains", 1, 3, "successors"), [], "train 1, operation 3 has no successors"),
        (("trains", 1, 6, "successors"), [6], "train 1, operation 6: the train's last operation"),
        (("trains", 0, 2, "min_duration"), -1, "train 0, operation 2: min_duration"),
        (("trains", 0, 2, "min_duration"), 1.5, "train 0, operation 2: min_duration"),
        (("trains", 0, 2, "start_lb"), True, "train 0, operation 2: start_lb"),
        (("trains", 0, 2, "start_ub"), 10**30, "train 0, operation 2: start_ub"),
        (("trains", 0, 2, "min_duraton"), 5, "train 0, operation 2 has the unknown field min_duraton"),
        (("trains", 0, 2, "resources"), ["S0b"], "train 0, operation 2: a resource must be an object"),
        (("trains", 0, 2, "resources", 0, "resource"), 7, "train 0, operation 2: a resource's name"),
        (("trains", 0, 2, "resources", 0, "release_time"), "5", "train 0, operation 2: release_time"),
        (("trains", 0, 2), None, "train 0, operation 2 must be an object"),
        (("trains", 1), [], "train 1 must have 1 to"),
        (("trains",), [], "trains must have 1 to"),
        (("objective", 1, "operation"), 7, r"objective\[1\]: an operation of train 1 .* to 6, not 7"),
        (("objective", 1, "train"), 2, r"objective\[1\]: train"),
        (("objective", 1, "type"), "late", "of train 1, operation 6: type"),
        (("objective", 1, "coeff"), -1, "of train 1, operation 6: coeff"),
        (("objective",), None, "objective must be a list"),
    ],
)
def test_a_malformed_problem_is_refused_with_its_place(path, value, message):
    with pytest.raises(InputError, match=f"problem.json: .*{message}"):
        load_railway(stored(changed(path, value)))


def test_a_resource_that_is_named_twice_has_the_longer_release():
    uses = [{"resource": "T0", "release_time": time} for time in (40, 7)]
    assert scheduled(changed(("trains", 1, 3, "resources"), uses)).objective == BEST + 40


@pytest.mark.parametrize("name", ["T0 ", "T\u00a00", "\tT0"])
def test_a_name_with_a_stray_space_is_another_resource_and_gets_a_warning(name, caplog):
    assert scheduled(changed(("trains", 1, 3, "resources", 0, "resource"), name)).objective == 0
    assert f"'T0', {name!r} count as different resources" in caplog.text


def test_times_may_be_unix_times():
    late = single_track([(1_800_000_000, 1, 1), (1_800_000_010, -1, 5)], stations=2)
    assert scheduled(late).objective == BEST


@pytest.mark.needs("lines")
@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda env: load_railway(env, rules={"headway": 3}), "DISPLIB's rules have no rules.headway"),
        (lambda env: load_railway(env, rules={"days": 3}), "rules.days needs circuits"),
        (lambda env: load_railway(env, trains=3), "do not apply to DISPLIB problems"),
        (lambda env: load_railway("toy", rules={"routine_rate": 0.5}), "needs a DISPLIB problem"),
        (lambda env: load_railway(stored({"objective_value": 0, "events": []})), "is a DISPLIB solution"),
        (lambda env: marl_rail.watch("safe", env=env), "no map"),
        (lambda env: marl_rail.parallel_env(env, render_mode="rgb_array"), "no map"),
        (lambda env: marl_rail.parallel_env(env, "local"), "obs=local needs"),
        (lambda env: marl_rail.parallel_env("toy", "contests"), "needs a DISPLIB problem"),
        (lambda env: scheduled(MEET, disruptions="late.csv"), "are for a line"),
    ],
)
def test_what_does_not_apply_is_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt(stored(MEET))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("obs", "safety"), [("contests", True), ("image", False), ("vector", True), ("flatland", False)]
)
def test_pettingzoo_accepts_a_problem(obs, safety):
    options = {"safety": safety, "rules": {"shift": 200}}
    parallel_api_test(marl_rail.parallel_env(stored(BUSY), obs, **options), num_cycles=500)
    parallel_seed_test(lambda: marl_rail.parallel_env(stored(BUSY), obs, **options))
    api_test(marl_rail.aec_env(stored(BUSY), obs, **options), num_cycles=200)


def test_the_rewards_add_up_to_the_cost():
    env, policy, total = marl_rail.parallel_env(stored(BUSY), "contests", safety=True), load_policy("safe"), 0.0
    observations, infos = env.reset(seed=0)
    while env.agents:
        assert all(env.observation_space(agent).contains(seen) for agent, seen in observations.items())
        actions = {agent: int(seen["action_mask"].nonzero()[0][-1]) for agent, seen in observations.items()}
        observations, rewards, _, _, infos = env.step(actions)
        total += sum(rewards.values())
    policy.play(simulation := Simulation(env.railway))
    assert -total == infos.popitem()[1]["objective"] == simulation.result().objective > 0


def test_delays_are_seeded_and_only_ever_late():
    railway = load_railway(stored(single_track([(100, 1, 1)])), rules={"shift": 60})
    episodes = [Simulation(railway, seed) for seed in (*range(40), 0)]
    load_policy("search").play(episodes)
    costs = [each.result().objective for each in episodes]
    assert costs == [each.state.trains["shift"][0] for each in episodes]
    assert costs[0] == costs[-1]
    assert 0 <= min(costs) < 10 < 50 < max(costs) <= 60


def test_a_train_sees_its_rival_and_is_paid_for_giving_way():
    railway = load_railway(stored(MEET), rules={"reward": "counterfactual", "routine_rate": 0.0})
    batch = marl_rail.batch_env(railway, "contests", size=2, safety=True)
    batch.step(np.array([1, 1]))  # into its station
    assert batch.turns.tolist() == [0, 0]
    rows = make_observation("contests", railway).seen_by(batch.simulations[0].memory, np.array([0]))[0]
    rival = rows[1, contests.OWN :]
    columns = contests.COMES_IN, contests.DELAY, contests.COST, contests.OWN_DELAY
    assert [rival[k] for k in columns] == pytest.approx([s / (s + 300) for s in (10, 290, FIRST_COME, BEST)])
    assert rival[contests.OPPOSES] == rows[0, contests.IS_WAIT] == 1
    assert not rows[2:].any()
    saving = (FIRST_COME - BEST) / (100 + FIRST_COME - BEST) - 0.04
    blind = make_observation("contests", railway, {"forecast": 0}).seen_by(batch.simulations[0].memory, np.array([0]))
    assert np.argwhere(blind[0] != rows).tolist() == [[0, contests.SAVING]]
    assert rows[:2, contests.SAVING] == pytest.approx([saving / (saving + 0.25), 0], abs=0.002)
    batch.step(np.array([0, 1]))
    assert batch.credits[0] > 0.5
    assert batch.credits[1] == 0


def test_the_command_takes_the_forecasts_seconds(command):
    words = "algo=ppo algo.envs=2 steps=1 episodes=1 compare=[] figures=[] wandb.mode=disabled out=run"
    command("train", f"env={stored(MEET)}", "obs=contests", "obs.forecast=0", *words.split())
    assert load_policy("run").obs_options == {"forecast": 0}


def test_a_batch_goes_on_where_every_move_is_routine():
    railway = load_railway(stored(single_track([(0, 1, 1), (5000, -1, 1)], stations=2)), rules={"routine_rate": 0.0})
    batch = marl_rail.batch_env(railway, None, size=2, safety=True)
    for _ in range(3):
        batch.step(batch.masks[:, 1:].argmax(axis=1) + 1)
        assert (batch.turns.tolist(), batch.outcomes.tolist()) == ([0, 0], [1, 1])


@pytest.mark.parametrize("in_turn", [True, False])
@pytest.mark.parametrize("safety", [True, False])
def test_forecasts_for_any_train_leave_the_episode_as_it_is(safety, in_turn):
    railway, random = load_railway(stored(BUSY), rules={"shift": 200}), np.random.default_rng(0)
    simulation, forecasts = Simulation(railway, 1, safety, in_turn=in_turn), 0
    while not simulation.done:
        simulation.act(random.choice(np.flatnonzero(simulation.mask)))
        before = simulation.memory.copy()
        rows = make_observation("contests", railway).seen_by(simulation.memory, np.arange(4))
        assert np.array_equal(before, simulation.memory)
        assert simulation.done or np.array_equal(rows[simulation.turn, :, contests.OPEN], simulation.mask)
        forecasts += np.count_nonzero(rows[:, :, contests.SAVING])
    assert forecasts


@pytest.mark.parametrize(("budget", "counts"), [({"minutes": 1e-6}, [1, 1, 1]), ({"steps": 1}, [72, 72])])
def test_a_timed_run_validates_on_the_episodes_that_it_can_afford(budget, counts, monkeypatch):
    played, play = [], validation.play
    monkeypatch.setattr(validation, "play", lambda *a, **k: played.append(len(a[1])) or play(*a, **k))
    monkeypatch.setattr(training_loop.TrainingLoop, "_progress", lambda self: float(self._steps > 0))
    quick = {"episodes": 1, "compare": [], "figures": [], "wandb.mode": "disabled"}
    marl_rail.train_policy(env=stored(MEET), algo={"name": "ppo", "envs": 2}, **budget, **quick)
    assert played == counts  # the last are those of the baseline


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
def test_a_policy_learns_on_a_folder_and_runs_on_another_problem(algo):
    stored(MEET, "some/a.json")
    stored(single_track([(0, 1, 5), (10, -1, 1), (900, 1, 1)], stations=2), "some/b.json.gz")
    keys = {"steps": 12, "algo.envs": 16, "algo.batch_size": 64} if algo == "ppo" else {"steps": 30}
    keys["validation.times"] = 3
    run = marl_rail.train_policy(
        env="some", algo=algo, out="run", episodes=20, figures=[], **{"wandb.mode": "disabled"}, **keys
    )
    assert run.results["trained"]["safety"]
    if algo == "ppo":
        assert run.results["trained"]["objective"] < run.results["first_come"]["objective"]
        assert (
            marl_rail.evaluate_policies(["run"], env=stored(BUSY), safety=True, figures=[])["run"]["success_rate"] == 1
        )
    assert load_policy("run").obs == "contests"


@pytest.mark.parametrize("name", ["nor1_critical_0", "smi_headway_4", "swi_2", "wab_small_2"])
def test_public_problems_pass_the_independent_check(shared, name):
    path = shared / "data" / "displib" / f"{name}.json.gz"
    checker = runpy.run_path(str(shared / "tools" / "check_displib.py"))
    costs = []
    for policy in ("search", "first_come"):
        keys = {"search": SearchOptions(iterations=2000)} if policy == "search" else {}
        result = schedule(ScheduleConfig(env=str(path), policy=policy, out=policy, **keys))
        costs.append(checker["cost"](checker["read"](path), checker["read"](Path(policy, "solution.json"))))
        assert costs[-1] == result.objective
    assert costs[0] <= costs[1]


def test_a_failed_rollout_costs_the_deadlock_penalty_in_the_units_of_the_cost():
    path, penalty, changes = stored(BUSY), 20, []
    plain, dear = (load_railway(path, rules={"deadlock_penalty": each}) for each in (0, penalty))
    for seed in range(10):
        simulation, random = Simulation(plain, seed), np.random.default_rng(seed)
        while not simulation.done:
            for action in np.flatnonzero(simulation.mask):
                decision = simulation.memory[None], np.array([0]), np.array([simulation.turn]), np.array([action])
                without, with_penalty = (judge_decisions(rulebook_of(each), *decision)[0] for each in (plain, dear))
                changes.append(abs(with_penalty - without))
            simulation.act(random.choice(np.flatnonzero(simulation.mask)))
    assert 0 < max(changes) <= penalty / MIN_STAKE + 1e-9


def test_a_sweep_prefers_any_cost_to_failing():
    path = stored(single_track([(0, 1, 1000), (10, -1, 5000)], stations=2))
    keys = {"env": path, "split": "validation", "figures": []}
    solved = evaluate_for_sweep(EvaluateConfig(policy="first_come", **keys))
    failed = evaluate_for_sweep(EvaluateConfig(policy=Idle(), **keys))
    assert 10_000 < solved == 1000 * FIRST_COME < failed


class Idle(marl_rail.Policy):
    def decide(self, simulation):
        return 0


def test_training_on_a_folder_warns_that_it_tests_on_the_same_files(command):
    stored(MEET, "problems/meet.json")
    words = "algo=ppo algo.envs=2 steps=1 episodes=1 compare=[] figures=[] wandb.mode=disabled"
    assert "tests on the files that it trains on" in command("train", "env=problems", *words.split(), "out=a").stderr
    assert "tests on the files" not in command("train", "env=problems/meet.json", *words.split(), "out=b").stderr


def test_rivals_that_are_listed_are_compared_although_the_list_is_another_kinds_default(command):
    def compared():
        return list(json.loads(Path("run/results.json").read_text())["policies"])[1:]

    listed = ["mcts", "safe", "greedy", "random"]
    words = f"env={stored(MEET)} algo=ppo algo.envs=2 steps=1 episodes=1 figures=[] wandb.mode=disabled out=run"
    command("train", *words.split(), f"compare=[{','.join(listed)}]", "mcts.iterations=2")
    assert compared() == listed
    command("train", "resume=run", "steps=2")
    assert compared() == listed
    # Earlier releases stored the same list for "the kind's baselines".
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("compare_as_listed: true\n", "").partition("# crc32")[0])
    command("train", "resume=run", "steps=3")
    assert compared() == ["first_come"]


def written(trains, objective=()):
    Path("problem.json").write_text(json.dumps({"trains": trains, "objective": list(objective)}))
    return "problem.json"


def test_a_train_with_two_entries_is_refused():
    with pytest.raises(InputError, match="train 0, operation 1 is no operation's successor"):
        load_railway(written([[{"successors": [2]}, {"successors": [2]}, {"successors": []}]]))


@pytest.mark.parametrize("slow", [600, 1800, 10**6])
def test_search_finds_the_only_plan_however_dear_it_is(slow):
    def train(own, other):
        def way(seconds, *resources):
            uses = [{"resource": name} for name in resources]
            return {"successors": [3], "start_ub": 0, "min_duration": seconds, "resources": uses}

        return [{"successors": [1, 2], "start_ub": 0}, way(10, own, other), way(slow, own), {"successors": []}]

    delays = [{"type": "op_delay", "train": number, "operation": 3, "coeff": 1} for number in (0, 1)]
    simulation = Simulation(load_railway(written([train("a", "b"), train("b", "a")], delays)))
    load_policy("search", seconds=5).play(simulation)
    assert simulation.result().objective == 2 * slow


def test_a_problem_in_which_no_operation_has_a_successor():
    train = [{"start_lb": 7, "resources": [{"resource": "Oak"}], "successors": []}]
    problem = {"trains": [train], "objective": [{"type": "op_delay", "train": 0, "operation": 0, "coeff": 2}]}
    scheduled(problem)
    solution = json.loads(Path("plan/solution.json").read_text())
    assert [event["time"] for event in solution["events"]] == [7]
    assert cost_of(problem, solution) == 14
