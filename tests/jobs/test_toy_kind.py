"""A new kind of railway takes one file: its rulebook, its measure, its file format and its view are all here."""

import json
from pathlib import Path

import pytest

import marl_rail
from marl_rail._compile.jit import inline
from marl_rail.jobs.kind import Kind
from marl_rail.jobs.kind_registry import KINDS, register_kind
from marl_rail.kinds.stations.sim.rulebook import Routing
from marl_rail.planners.mcts.options import MCTSOptions, Usual
from marl_rail.railway.model import EAST, Layout, Place, Point, Railway, Resource, Rules, Train
from marl_rail.report.charts import bar_chart
from marl_rail.report.measure import Measure
from marl_rail.sim.registry import RULEBOOKS


class Tramway(Routing):
    """Trams need three ticks in each place, where other trains need one."""

    @inline
    def drawn_stay(self, state, train):
        return 3 * self.min_stay(state, train)


class Hours(Measure):
    name = "mean_hours"
    heading = "hours"
    unit = "Hours until the last tram is home"
    verdict_text = "home after {:.1f} hours"

    def value(self, result):
        return result.steps / 2


class TramKind(Kind):
    name = "tram"
    rulebook = Tramway
    measure = Hours()
    baselines = ("greedy",)
    presets = ("tram.yaml",)

    def recognises(self, request):
        return request.path is not None and request.path.suffix == ".tram"

    def read(self, request):
        """The file lists the stops of a one-way line, along which two trams run."""
        stops = request.path.read_text().split()
        last = len(stops) - 1
        points = tuple(Point(stop, (0, 2 * k)) for k, stop in enumerate(stops))
        places = tuple(Place(k, k, EAST, EAST, (k + 1,) if k < last else ()) for k in range(len(stops)))
        cells = frozenset((0, column) for column in range(2 * last + 1))
        layout = Layout(tuple(map(Resource, stops)), points, places, (0, last), cells)
        trams = tuple(Train(name, origin=0, destination=last) for name in ("red", "blue"))
        return Railway(layout, trams, Rules(reward="delay", time_limit=200), request.name, kind=self.name)

    def test_episodes(self, railway):
        return 3

    def tree_search(self, railway):
        return Usual(MCTSOptions(iterations=2, randomness=0.0, safety=False, persist=False))

    def episode_views(self, episode, replay):
        stops = {"": [len(episode.stays)]}
        return [*replay, bar_chart("stops", "Stops made by all trams", "Stops", ["All"], stops)]


@pytest.fixture
def tramway():
    register_kind(TramKind())
    Path("town.tram").write_text("Depot Market Park Zoo")
    Path("tram.yaml").write_text("settings: {obs: vector, algo.hidden: [8], in_turn: true}")
    yield "town.tram"
    del KINDS["tram"], RULEBOOKS["tram"]


def test_a_toy_kind_trains_evaluates_and_writes_a_report(tramway, capsys):
    keys = {"env": tramway, "figures": []}
    run = marl_rail.train_policy(steps=20, algo={"envs": 4, "batch_size": 16}, wandb={"mode": "disabled"}, **keys)
    assert run.policy.obs == "vector"
    assert {name: summary["episodes"] for name, summary in run.results.items()} == {"trained": 3, "greedy": 3}
    assert "validation/episode_return" in (run.folder / "metrics.jsonl").read_text()

    results = marl_rail.evaluate_policies(["greedy", run.folder], out="compared", **keys)
    # Red is home after four stops of three ticks. Blue follows one stop and one tick of headway behind.
    assert results["greedy"]["mean_hours"] == (4 * 3 + 3 + 1) / 2
    assert results[str(run.folder)]["by_episode"] == run.results["trained"]["by_episode"]
    assert json.loads(Path("compared/results.json").read_text())["policies"]["greedy"]["mean_hours"] == 8
    assert "hours" in capsys.readouterr().out
    page = Path("compared/report.html").read_text()
    assert "Stops made by all trams" in page
    assert "Hours until the last tram is home" in page
