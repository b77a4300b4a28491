"""Make the pictures of the manual's environments and observations.

It also measures the renderer, for docs/running/report.md.
"""

import argparse
import io
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import marl_rail
from marl_rail import Simulation, load_policy, load_railway
from marl_rail.formats.environments.request import bundled_names
from marl_rail.formats.files.safekeeping import write_atomically
from marl_rail.jobs.comparing.replays import CHANNELS
from marl_rail.kinds.displib.observation import OWN, RIVAL, RIVALS_END
from marl_rail.observations import make_observation
from marl_rail.observations import timeline as features
from marl_rail.observations.graph import FEATURES
from marl_rail.render.painter import as_picture
from marl_rail.render.style import numbers_of
from marl_rail.sim.state import GO, ON_RAILWAY
from support.common import ROOT, destination, fill_page, image_path, machine, parse_arguments, table

SHOWN_BY_ANOTHER = "station_both", "station_grid_both", "station_seconds", "flatland_stops"
KEYS: dict[str, dict[str, Any]] = {
    "lines": {"size": 14, "trains": 24},
    "flatland": {"size": 2},
    "circuits": {"days": 10},
}
# Where each observation is shown, how many decisions into the episode, and how many numbers make a row.
SEEN = {
    **dict.fromkeys(("image", "flatland"), ("station_grid", 0, None)),
    **{"vector": ("station", 0, 18), "routes": ("station", 0, None), "meet": ("circuits", 3, None)},
    **{"local": ("line120", 400, None), "traffic": ("line120", 400, None)},
    **{"ways": ("flatland", 40, 29), "tree": ("flatland", 40, 12)},
}


def save(name: str, picture: Image.Image) -> None:
    picture.convert("RGB").quantize(96, Image.Quantize.FASTOCTREE).save(content := io.BytesIO(), "PNG", optimize=True)
    write_atomically(image_path(name), content.getvalue())


def environments() -> None:
    marl_rail.watch("station", episode=14).save(destination(ROOT / "docs" / "images" / "station.gif"))
    with tempfile.TemporaryDirectory() as folder:
        for name in set(bundled_names()) - set(SHOWN_BY_ANOTHER):
            save(
                f"environments/{name}",
                Image.open(marl_rail.watch("safe", 2, env=name, **KEYS.get(name, {})).save(Path(folder, "a.png"))),
            )
        save("deadlock", Image.open(marl_rail.watch("greedy", 3).save(Path(folder, "a.png"))))


def observation(obs: str, env: str, decisions: int, columns: int | None) -> None:
    railway = load_railway(env, size=2 if env == "flatland" else None)
    simulation = Simulation(railway, 2, safety=True)
    policy = load_policy("safe")
    view = make_observation(obs, railway, {"scaled": True} if obs == "tree" else {}).on(simulation.railway)

    def seen() -> Any:
        return view.seen_by(simulation.memory, np.array([simulation.turn]))[0]

    while decisions > 0 or simulation.state.trains["status"][simulation.turn] != ON_RAILWAY or not seen().any():
        simulation.act(policy.decide(simulation))
        decisions -= 1
    values = seen()
    scene = as_picture(simulation)
    panels = values if values.ndim == 3 else [values.reshape(-1, columns or values.shape[-1])]
    panels = [panel.T if obs == "tree" else panel for panel in panels]
    tall = scene.shape[0] / scene.shape[1]
    figure = Figure(figsize=(9, min(5, 9 * tall) + (2.2 if obs == "tree" else 1.5)), layout="constrained")
    above, below = np.ravel(
        figure.subfigures(2, 1, squeeze=False, height_ratios=[min(5, 9 * tall), 2.2 if obs == "tree" else 1.5])
    )
    above.add_subplot(frame_on=False, xticks=[], yticks=[]).imshow(scene)
    below.suptitle(f"What train {numbers_of(simulation.railway)[simulation.turn]} sees", fontsize=10)
    reach = 2 if obs == "local" else 1
    for axes, panel, name in zip(
        below.subplots(1, len(panels), squeeze=False)[0], panels, [*CHANNELS.get(obs, ()), *[""] * 9], strict=False
    ):
        axes.imshow(
            panel,
            cmap="RdBu",
            interpolation="nearest",
            vmin=-reach,
            vmax=reach,
            aspect="auto" if panel.shape[1] > 60 else "equal",
        )
        axes.set(xticks=[], yticks=[])
        axes.set_xlabel(name, fontsize=8)
        if obs == "local":
            names = view.feature_names()
            axes.set_xticks(range(len(names)), names, fontsize=9)
        for (row, column), value in np.ndenumerate(panel) if obs in ("local", "traffic") else ():
            axes.text(
                column,
                row,
                f"{value:.2g}",
                ha="center",
                va="center",
                fontsize=7,
                color="wk"[int(abs(value) < reach / 2)],
            )
    figure.savefig(content := io.BytesIO(), dpi=110)
    save(f"observations/{obs}", Image.open(content))


def contests() -> None:
    """A problem has no map to show beside it."""
    simulation = Simulation(load_railway(ROOT / "examples" / "meet.json"))
    rows = make_observation("contests", simulation.railway).seen_by(simulation.memory, np.array([simulation.turn]))[0]
    axes = (figure := Figure(figsize=(9, 1.5), layout="constrained")).add_subplot()
    axes.imshow(rows[:3], cmap="RdBu", vmin=-1, vmax=1)
    axes.set_title("What the first train of examples/meet.json sees", fontsize=10)
    axes.set_yticks(range(3), ["wait", "take the line", "no such way"], fontsize=8)
    parts = {0: "itself", OWN: "first rival", OWN + RIVAL: "second rival", RIVALS_END: "the operations ahead"}
    axes.set_xticks([column - 0.5 for column in parts], list(parts.values()), fontsize=8, ha="left")
    figure.savefig(content := io.BytesIO(), dpi=110)
    save("observations/contests", Image.open(content))


def timeline() -> None:
    """Show a decision with several trains nearby: the time-distance diagram that its rows hold, and the rows."""
    simulation = Simulation(load_railway("line120"), 2, safety=True, actions="precedence")
    while simulation.observe("timeline")[:, features.IS_OTHER].sum() < 5:
        simulation.act(GO)
    rows = simulation.observe("timeline")
    figure = Figure(figsize=(9, 5.4), layout="constrained")
    above, below = figure.subplots(2, 1, height_ratios=[3, 2])
    labels = [
        "the train",
        "go",
        *(f"rival {k + 1}" if offered else "nearby" for k, offered in enumerate(simulation.mask[2:])),
    ]
    for number in (0, *np.flatnonzero(rows[:, features.IS_OTHER])):
        stretches = rows[number, features.FIRST_STRETCH :].reshape(features.STRETCHES, -1)
        (expected,) = stretches[:, features.IS_EXPECTED].nonzero()
        squashed = stretches[expected][:, [features.ENTERED, features.FREED]]
        entered, freed = (features.HALF_SCALE * squashed / (1 - abs(squashed))).T
        heights = expected + 0.1 * (number - 3)
        above.barh(heights, freed - entered, 0.1, entered, label=f"row {number}: {labels[number]}")
    above.set(xlabel="Runs from now", ylabel="Stretch of the train's way")
    above.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    below.imshow(rows, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    below.set_yticks(range(len(rows)), [label if row.any() else "" for label, row in zip(labels, rows, strict=True)])
    starts = [0, *range(features.FIRST_STRETCH, features.FEATURES, features.PER_STRETCH)]
    names = ["the train", *(f"stretch {k}" for k in range(features.STRETCHES))]
    below.set_xticks([start - 0.5 for start in starts], names, ha="left")
    below.tick_params(labelsize=8)
    figure.savefig(content := io.BytesIO(), dpi=110)
    save("observations/timeline", Image.open(content))


def graph() -> None:
    """Show the features of a train's nearest nodes, beneath the railway."""
    simulation = Simulation(load_railway("station"), 2)
    observation = make_observation("graph", simulation.railway)
    nodes = observation.seen_by(simulation.memory, np.array([simulation.turn]))["nodes"][0]
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    above, below = figure.subplots(2, 1, height_ratios=[1.8, 3.8])
    above.imshow(as_picture(simulation))
    above.set_axis_off()
    below.imshow(nodes[nodes[:, 0] > 0].T, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    below.set_title(f"What train {numbers_of(simulation.railway)[simulation.turn]} sees", fontsize=10)
    below.set_yticks(range(len(FEATURES)), FEATURES, fontsize=7)
    below.set_xlabel("Node, the nearest first", fontsize=8)
    figure.savefig(content := io.BytesIO(), dpi=110)
    save("observations/graph", Image.open(content))


def speed() -> str:
    rows = []
    for size in (2, 9, 13):
        railway = load_railway("flatland", size=size)
        simulation = Simulation(railway, 0)
        policy = load_policy("greedy")
        seconds = []
        as_picture(simulation)
        while not simulation.done:  # it deadlocks, so the trains pile up on the map
            tick = simulation.now
            while simulation.now == tick and not simulation.done:
                simulation.act(policy.decide(simulation))
            started = time.perf_counter()
            picture = as_picture(simulation)
            seconds.append(time.perf_counter() - started)
        with tempfile.TemporaryDirectory() as folder:
            policies = ["flatland", "search", "greedy"]
            marl_rail.evaluate_policies(
                policies, env="flatland", size=size, episodes=1, seconds=1, figures=[], out=folder
            )
            megabytes = Path(folder, "report.html").stat().st_size / 1e6
        shape = f"{picture.shape[1]:,} by {picture.shape[0]:,}"
        rows.append([len(simulation.railway.trains), shape, f"{1 / np.mean(seconds):.0f}", f"{megabytes:.1f}"])
    header = "Trains", "Pixels", "Frames a second of `rgb_array`", "`report.html` with three policies, MB"
    return f"Measured on {machine()}.\n\n" + table(header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pictures-only", action="store_true", help="leave the renderer unmeasured")
    arguments = parse_arguments(parser)
    environments()
    for obs, where in SEEN.items():
        observation(obs, *where)
    contests()
    timeline()
    graph()
    print(f"The pictures are in {image_path('any').parent}")
    if not arguments.pictures_only:
        fill_page("running/report.md", {"speed": speed()})
