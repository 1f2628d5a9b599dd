import pytest
import torch
from mmdet.registry import HOOKS
from mmengine.hooks import Hook

from locodet import RunError, UserError
from tests.support import Trap, load


@HOOKS.register_module()
class Meddle(Hook):
    """The kinds of fault that a user's hook, or a change in mmdet, could bring."""

    def __init__(self, fault):
        self.fault = fault

    def before_train_iter(self, runner, **_):
        backbone = runner.model.backbone
        if self.fault == "statistics":
            backbone.layer2[0].bn1.train()
        else:
            backbone.layer4[1].conv2.weight.requires_grad_(True)


def assert_no_result(folder):
    assert not (folder / "result.json").exists()


def test_first_guard_fires_when_load_from_replaces_the_backbone(tiny_run, finished_run, tmp_path):
    detector = load(finished_run / "last.pth")["state_dict"]
    detector["backbone.layer3.0.bn1.running_mean"][0] += 1e-3
    torch.save(detector, tmp_path / "detector.pth")
    with pytest.raises(RunError, match=r"first step, 1 backbone .* layer3\.0\.bn1\.running_mean"):
        tiny_run(tmp_path, {"load_from": str(tmp_path / "detector.pth")})
    assert not (tmp_path / "last.pth").exists()
    assert_no_result(tmp_path)


@pytest.mark.parametrize(
    "change",
    [
        lambda weights: {f"module.encoder_q.{key}": value for key, value in weights.items()},
        lambda weights: {key: value for key, value in weights.items() if key != "conv1.weight"},
    ],
    ids=["prefixed", "incomplete"],
)
def test_first_guard_fires_when_mmdet_silently_loads_too_little(
    tiny_run, backbone, tmp_path, change
):
    content = load(backbone)
    torch.save({**content, "state_dict": change(content["state_dict"])}, tmp_path / "b.pth")
    with pytest.raises(RunError, match=r"Before the first step.*conv1\.weight|bn1\.bias"):
        tiny_run(tmp_path, backbone=tmp_path / "b.pth")
    assert_no_result(tmp_path)


@pytest.mark.parametrize(
    ("fault", "message"),
    [("statistics", r"3 frozen .*layer2\.0\.bn1\.running_mean"), ("weight", r"1 frozen .*conv2")],
)
def test_second_guard_fires_when_frozen_tensors_move(tiny_run, tmp_path, fault, message):
    options = {"custom_hooks": [dict(type="Meddle", fault=fault)]}
    with pytest.raises(RunError, match=message):
        tiny_run(tmp_path, options)
    with pytest.raises(RunError, match=message):  # resuming is no way around it
        tiny_run(tmp_path, options, resume=True)
    assert_no_result(tmp_path)


def test_stages_that_the_config_unfreezes_may_move_and_are_a_departure(
    tiny_run, backbone, tmp_path
):
    result = tiny_run(tmp_path, {"model.backbone.frozen_stages": 3})
    departure = {"setting": "model.backbone.frozen_stages", "protocol": 4, "run": 3}
    assert departure in result["departures"]
    before, after = load(backbone)["state_dict"], load(tmp_path / "last.pth")["state_dict"]
    moved = {key for key in before if not torch.equal(before[key], after[f"backbone.{key}"])}
    assert {key.split(".")[0] for key in moved} == {"layer4"}


def test_a_diverging_run_stops(tiny_run, tmp_path):
    with pytest.raises(RunError, match="The loss is"):
        tiny_run(tmp_path, {"optim_wrapper.optimizer.lr": 1e30})
    assert_no_result(tmp_path)


@pytest.mark.parametrize("asked", [None, "absent.pth"])
def test_a_missing_backbone_never_becomes_a_random_one(tiny_run, tmp_path, monkeypatch, asked):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UserError, match=r"no backbone file at (checkpoints/loco_r50|absent)\.pth"):
        tiny_run(tmp_path / "run", backbone=asked)
    assert not (tmp_path / "run").exists()


def test_load_from_never_runs_code(tiny_run, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
    torch.save({"trap": Trap(tmp_path / "ran")}, tmp_path / "trap.pth")
    with pytest.raises(UserError, match="could run code"):
        tiny_run(tmp_path, {"load_from": str(tmp_path / "trap.pth")})
    assert not (tmp_path / "ran").exists()
