"""A new kind of railway is a package and a line in the registry. `tests/support/tramway/` is one."""

import json
from pathlib import Path

import pytest

import marl_rail
from marl_rail._compile import cache
from marl_rail.kind_registry import KINDS
from marl_rail.runtime.cluster import code_hash
from paths import ROOT
from remembered import digest


@pytest.fixture
def cached_kernels(monkeypatch):
    """The cache takes only the package's own kernels, since it cannot tell when others change. Here that is known."""
    own_digest = cache.source_digest
    tram_digest = digest(code_hash(), *sorted((ROOT / "tests" / "support" / "tramway").glob("*.py")))
    monkeypatch.setattr(cache, "is_ours", lambda module: module.startswith(("marl_rail.", "tramway.")))
    monkeypatch.setattr(
        cache, "source_digest", lambda module: tram_digest if module.startswith("tramway.") else own_digest(module)
    )


@pytest.fixture
def tramway(monkeypatch, cached_kernels):
    monkeypatch.setitem(KINDS, "tram", "tramway")
    Path("town.tram").write_text("Depot Market Park Zoo")
    Path("tram.yaml").write_text("settings: {obs: vector, algo.hidden: [8], in_turn: true}")
    return "town.tram"


@pytest.mark.needs("stations")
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
