"""What the tests leave out of each command, because it is slow and the same every time."""

import os
from dataclasses import replace
from pathlib import Path

import matplotlib
from hydra._internal.hydra import Hydra
from matplotlib.figure import Figure

from marl_rail._compile.cache import source_digest
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.report import page, still
from missing_kinds import MISSING_KINDS
from remembered import remembered

FULL_PICTURES = "MARL_RAIL_TEST_FULL_PICTURES"


def spare_time():
    if "stations" not in MISSING_KINDS:
        validate_on_few_starts()
    draw_roughly()
    leave_plotly_out()
    draw_each_kind_of_learning_curve_once()
    compose_each_config_once()
    os.fsync = lambda file: None  # no test cuts the power


def draw_roughly():
    """The layout, the ticks and the pixels take most of a chart's time. The fixture `full_pictures` undoes this."""

    class Rough(Figure):
        def savefig(self, *arguments, **options):
            if FULL_PICTURES not in os.environ:
                self.set_layout_engine(None)
                options["dpi"] = 30
                for axes in self.axes:
                    axes.set_axis_off()
            super().savefig(*arguments, **options)

    still.Figure = Rough


def leave_plotly_out():
    """It is 5 MB of every report, and only a browser runs it. The fixture `full_pictures` undoes this."""
    script = page.plotly_script
    page.plotly_script = lambda: script() if FULL_PICTURES in os.environ else ""


def draw_each_kind_of_learning_curve_once():
    """Drawing one takes longer than most tests' training. Curves that differ only in their numbers share a picture."""
    draw = still.save

    def save(path, charts):
        if path.name != "learning_curve.png":
            return draw(path, charts)
        outline = [(chart.title, [(each.kind, min(2, len(each.x))) for each in chart.series]) for chart in charts]
        code = source_digest(still.__name__), matplotlib.__version__, Path(__file__)
        picture = remembered((outline, FULL_PICTURES in os.environ), code, lambda: draw(path, charts).read_bytes())
        write_atomically(path, picture)
        return path

    still.save = save


def compose_each_config_once():
    """Hydra composes a command's config once more, only to read `hydra.mode`. None of our config files sets that."""
    usual = Hydra.get_mode

    def get_mode(hydra, config_name, overrides):
        return usual(hydra, config_name, overrides) if "hydra.mode" in " ".join(overrides) else None

    Hydra.get_mode = get_mode


def validate_on_few_starts():
    """The usual thousand, with the long waits of an untrained policy, would take most of a test's brief training.

    The wheel's test of `train` keeps them.
    """
    from marl_rail.kinds.stations.kind import VALIDATION_PATIENCE, RoutingKind

    usual = RoutingKind.validation

    def fewer(kind, railway):
        validation = usual(kind, railway)
        patience = validation.railway.rules.patience
        if not railway.is_generated:  # where the product itself does not give up sooner
            patience = min(patience, VALIDATION_PATIENCE)
        rules = replace(validation.railway.rules, patience=patience)
        return validation._replace(
            railway=replace(validation.railway, rules=rules), episodes=min(40, validation.episodes)
        )

    RoutingKind.validation = fewer


SMALL = {"name": "dqn", "hidden": [16], "channels": [4], "envs": 8, "batch_size": 16, "warm_up": 64}


SMALL_WORDS = [f"algo.{key}={value}" for key, value in SMALL.items()]
