"""A family that is defined outside the package, in patchnet.py, goes through the whole chain."""

import json
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch
from mmdet.registry import HOOKS
from mmengine.hooks import Hook

from locodet import RunError, UserError, load_backbone
from locodet.backbones import register_family
from locodet.convert import convert
from locodet.detection import evaluate, train
from locodet.results import make_table
from tests.backbones.patchnet import Network, PatchNet
from tests.convert.support import IMAGE, under
from tests.support import ROOT, TINY_RUN, load, loco, randomise_norms

NETWORK = randomise_norms(Network((8, 16, 32, 64))).eval()


@HOOKS.register_module()
class NudgePatchify(Hook):
    def after_train_iter(self, runner, **_):
        runner.model.backbone.patchify.bias.data += 1e-3


@register_family
@dataclass(frozen=True)
class Variant(PatchNet):
    """The same network, of which other things are stated."""

    strides: tuple = (4, 8, 16, 32)
    pad_multiple: int = 1
    stages: tuple = ()

    family, signature = "variant", None

    def build(self):
        network = super().build()
        if self.width == 3:  # the fault that the contract's check must find
            network.patchify.stride = (2, 2)
        return network

    @classmethod
    def from_weights(cls, weights):
        return None


@pytest.fixture(scope="module")
def own_checkpoint(tmp_path_factory):
    weights = {**NETWORK.state_dict(), "classifier.weight": torch.ones(5, 64)}
    path = tmp_path_factory.mktemp("own") / "mine.pth"
    torch.save({"model": under("module.student.", weights)}, path)
    return path


def variant_file(folder, architecture):
    meta = {**load_backbone("random:patchnet8").meta, "arch": architecture.as_meta()}
    content = {"format": "loco-backbone", "format_version": 1, "meta": meta}
    torch.save({**content, "state_dict": architecture.build().state_dict()}, folder / "b.pth")
    return folder / "b.pth"


def test_the_manual_shows_this_family():
    source = Path(__file__).with_name("patchnet.py").read_text()
    assert source in (ROOT / "docs/architecture.md").read_text()


def test_it_converts_and_gives_its_own_features(own_checkpoint, tmp_path):
    meta = convert(own_checkpoint, tmp_path / "b.pth", convention="simclr")
    assert meta["arch"] == {"family": "patchnet", "width": 8}
    backbone = load_backbone(tmp_path / "b.pth")
    assert backbone.channels == (8, 16, 32, 64)
    torch.testing.assert_close(list(backbone(IMAGE)), NETWORK(IMAGE))


def test_a_missing_tensor_is_named(tmp_path):
    weights = NETWORK.state_dict()
    del weights["merges.1.0.bias"]
    torch.save(weights, tmp_path / "a.pth")
    with pytest.raises(UserError, match=r"patchnet8.*missing: merges\.1\.0\.bias"):
        convert(tmp_path / "a.pth", tmp_path / "b.pth")


def test_it_trains_frozen_and_stands_in_one_table_with_its_baseline(
    tiny_run, own_checkpoint, finished_run, tmp_path
):
    result = tiny_run(tmp_path / "mine", backbone=own_checkpoint)
    tiny_run(tmp_path / "random", backbone="random:patchnet8")
    assert {item["setting"] for item in result["departures"]} == set(TINY_RUN)
    detector = load(tmp_path / "mine/last.pth")["state_dict"]
    for key, tensor in NETWORK.state_dict().items():
        assert torch.equal(detector[f"backbone.{key}"], tensor)
    rows = json.loads(make_table([tmp_path, finished_run], "json", baseline="random"))["rows"]
    assert len({row["benchmark"] for row in rows}) == 1
    [row] = [row for row in rows if "bbox_ap_diff" in row]
    assert (row["method"], row["arch"]) == ("mine", "patchnet8")

    config = tmp_path / "mine/resolved_config.py"
    assert evaluate(config, tmp_path / "mine/last.pth")["metrics"] == result["metrics"]
    assert train(config, resume=True) == result


def test_both_guards_fire(tiny_run, own_checkpoint, tmp_path):
    with pytest.raises(RunError, match=r"1 frozen .*patchify\.bias"):
        tiny_run(
            tmp_path / "a", {"custom_hooks": [dict(type="NudgePatchify")]}, backbone=own_checkpoint
        )
    with pytest.raises(RunError, match=r"Before the first step, 1 .*patchify\.bias"):
        tiny_run(
            tmp_path / "b", {"load_from": str(tmp_path / "a/last.pth")}, backbone=own_checkpoint
        )
    assert not list(tmp_path.glob("*/result.json"))


def test_other_processes_know_it_through_the_variable(
    tiny_run, own_checkpoint, tmp_path, local_only, monkeypatch
):
    convert(own_checkpoint, tmp_path / "b.pth")
    unknown = loco("convert", "--inspect", tmp_path / "b.pth")
    assert (unknown.returncode, "LOCO_FAMILIES" in unknown.stderr) == (2, True)
    monkeypatch.setenv("LOCO_FAMILIES", "tests.backbones.patchnet")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    result = tiny_run(tmp_path / "run", backbone=tmp_path / "b.pth", processes=2)
    assert (result["arch"], result["training"]["processes"]) == ("patchnet8", 2)
    monkeypatch.setenv("LOCO_FAMILIES", "patchnet.py")
    with pytest.raises(UserError, match=r"Cannot import patchnet\.py"):
        load_backbone(tmp_path / "b.pth")


def test_it_is_frozen_in_part_only_if_it_states_its_stages(tiny_run, own_checkpoint, tmp_path):
    options = {"model.backbone.frozen_stages": 2}
    with pytest.raises(UserError, match="states no stages"):
        tiny_run(tmp_path / "never", options, backbone=own_checkpoint)
    stages = (("patchify",), (), ("merges.0",), ("merges.1",), ("merges.2",))
    file = variant_file(tmp_path, Variant(8, stages=stages))
    tiny_run(tmp_path / "run", options, backbone=file)
    before, after = load(file)["state_dict"], load(tmp_path / "run/last.pth")["state_dict"]
    moved = {key[:8] for key in before if not torch.equal(before[key], after[f"backbone.{key}"])}
    assert moved == {"merges.1", "merges.2"}


def test_wrong_strides_never_reach_a_score(tiny_run, tmp_path):
    with pytest.raises(RunError, match="states the channels"):
        tiny_run(tmp_path / "a", backbone=variant_file(tmp_path, Variant(3)))
    with pytest.raises(UserError, match="The FPN needs"):
        tiny_run(tmp_path / "b", backbone=variant_file(tmp_path, Variant(3, strides=(2, 4, 8, 16))))


def test_images_are_padded_to_the_stated_multiple(tiny_run, tmp_path):
    file = variant_file(tmp_path, Variant(8, pad_multiple=64))
    assert load_backbone(file)(IMAGE)[0].shape[2:] == (16, 32)
    departure = {"setting": "model.data_preprocessor.pad_size_divisor", "protocol": 32, "run": 64}
    assert departure in tiny_run(tmp_path / "run", backbone=file)["departures"]


def test_a_resnets_option_is_not_ignored(tiny_run, own_checkpoint, tmp_path):
    with pytest.raises(UserError, match="depth=50 has no effect"):
        tiny_run(tmp_path, {"model.backbone.depth": 50}, backbone=own_checkpoint)


def test_a_name_cannot_be_taken_twice():
    with pytest.raises(UserError, match="named 'resnet' already"):
        register_family(type("Mine", (PatchNet,), {"family": "resnet"}))
