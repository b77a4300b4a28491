"""The manual's reference is that of the code, and the examples in the docstrings run."""

import re
import sys
from pathlib import Path

import pytest

import forking
import marl_rail
from marl_rail.observations.arrays import WHOLE, parts_of
from marl_rail.observations.registry import OBSERVATIONS
from paths import ROOT

pytestmark = pytest.mark.needs("stations", "lines", "flatland", "displib", "circuits", "signalled")

RUNNER = ROOT / "tests" / "support" / "run_docstring.py"
IN_FLATLAND = "FlatlandDriver", "FlatlandPolicy", "save_flatland"
ENV_OF = {"traffic": "toy", "meet": "circuits", "contests": str(ROOT / "examples" / "meet.json")}
ENV_OF |= dict.fromkeys(("ways", "paths", "gate", "tree"), "flatland")
ALL_FEATURES = {"image": {"ways": True}, "flatland": {"channels": 5}, "tree": {"depth": 0}}
ALL_FEATURES |= {"ways": {"stops": True}, "paths": {"stops": True}, "timeline": {"rival_ways": True}}


def test_the_reference_is_up_to_date():
    done = forking.run(ROOT / "docs" / "write_reference.py", ["."])
    assert done.returncode == 0, done.stderr
    for page in ("keys.md", "features.md"):
        stored = ROOT / "docs" / "reference" / page
        assert stored.read_text("utf-8") == Path(page).read_text("utf-8"), "run `make reference`"


@pytest.mark.parametrize("obs", [name for name in OBSERVATIONS.names() if not OBSERVATIONS.needed_for(name)])
def test_each_feature_has_a_meaning_and_each_meaning_a_feature(obs):
    parts = parts_of(marl_rail.feature_names(obs, ENV_OF.get(obs, "station"), obs_options=ALL_FEATURES.get(obs)))
    names = [name if part == WHOLE else f"{part}.{name}" for part, own in parts.items() for name in own]
    if obs in ("paths", "gate"):  # they begin with the features of the observation on which they build
        base = marl_rail.feature_names(
            {"paths": "ways", "gate": "paths"}[obs], "flatland", obs_options=ALL_FEATURES["ways"]
        )
        names = [name for name in names if name not in base]
    patterns = [
        re.sub("[A-Z]+", ".+", re.escape(name).replace("_N", r"_\d+")) for name in OBSERVATIONS[obs].feature_meanings
    ]
    assert [name for name in names if not any(re.fullmatch(pattern, name) for pattern in patterns)] == []
    assert [pattern for pattern in patterns if not any(re.fullmatch(pattern, name) for name in names)] == []


@pytest.mark.parametrize("name", sorted(set(marl_rail.__all__) - set(IN_FLATLAND)))
def test_the_example_of_a_public_name_runs(name):
    done = forking.run(RUNNER, [name, sys.executable])
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("name", IN_FLATLAND)
def test_the_example_of_a_name_for_flatland_rl_runs_there(name, in_flatland):
    assert "Failed example" not in in_flatland(RUNNER, name, sys.executable)
