from pathlib import Path

import pytest

import marl_rail
from marl_rail.report import tensorboard
from marl_rail.report.tracking import Tracker
from marl_rail.report.wandb_runs import WandbOptions


def test_a_resumed_log_has_each_update_once():
    reader = pytest.importorskip(
        "tensorboard.backend.event_processing.event_file_loader", reason="the extra tensorboard is not installed"
    )
    quiet = WandbOptions(mode="disabled")
    with Tracker(Path(), quiet, {}, tensorboard=True) as tracker:
        for step in (1, 2):
            tracker.log({"step": step, "seconds": 0, "train/loss": 10 * step})
    with Tracker(Path(), quiet, {}, step=1, earlier=Path(), tensorboard=True) as tracker:
        tracker.log({"step": 2, "seconds": 0, "train/loss": 5})
    (file,) = Path("tensorboard").iterdir()
    events = list(reader.EventFileLoader(str(file)).Load())
    scalars = [(event.step, value) for event in events for value in event.summary.value if value.tag == "train/loss"]
    assert [(step, value.tensor.float_val[0]) for step, value in scalars] == [(1, 10), (2, 5)]


@pytest.mark.needs("stations")
def test_without_the_extra_nothing_is_trained(monkeypatch):
    monkeypatch.setattr(tensorboard, "find_spec", lambda name: None)
    with pytest.raises(marl_rail.InputError, match=r"marl_rail\[tensorboard\]"):
        marl_rail.train_policy(tensorboard=True, out="run")
    assert not Path("run").exists()
