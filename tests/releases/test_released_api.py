"""A program written against commit 0c78c1e gets what it got there."""

import json

import pytest

from paths import FORMAT1
from released_api import CASES, fingerprint, parameters

RECORDED = json.loads((FORMAT1 / "api.json").read_text())


@pytest.mark.parametrize("name", RECORDED["names"])
def test_a_released_name_takes_its_released_arguments(name):
    (positional, named), (was_positional, was_named) = parameters(name), RECORDED["names"][name]
    assert positional[: len(was_positional)] == was_positional
    assert set(was_named) <= {*positional, *named}


@pytest.mark.parametrize("name", CASES)
def test_seeded_episodes_are_the_released_ones(name):
    *exact, total = fingerprint(name)
    assert exact == RECORDED["episodes"][name][:2]
    assert total == pytest.approx(RECORDED["episodes"][name][2], rel=1e-7)
