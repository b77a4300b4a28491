"""The tramway's rulebook, measure, file format and view."""

from marl_rail.jobs.kind import Kind
from marl_rail.kinds.stations.sim.rulebook import Routing
from marl_rail.planners.mcts.options import MCTSDefaults, MCTSOptions
from marl_rail.railway.model import EAST, Layout, Place, Point, Railway, Resource, Rules, Train
from marl_rail.report.charts import bar_chart
from marl_rail.report.measure import Measure


class Tramway(Routing):
    """Trams need three ticks in each place, where other trains need one."""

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
        return MCTSDefaults(MCTSOptions(iterations=2, randomness=0.0, safety=False, persist=False))

    def episode_views(self, episode, replay):
        stops = {"": [len(episode.stays)]}
        return [*replay, bar_chart("stops", "Stops made by all trams", "Stops", ["All"], stops)]


KIND = TramKind()
