import hashlib
import tarfile

import pytest
import torch
import torchvision
from hypothesis import given
from hypothesis import strategies as st
from mmdet.models import ResNet as MmdetResNet
from torchvision.models.feature_extraction import create_feature_extractor

import pretrain
from locodet import RunError, UserError
from locodet.convert import _convert, convert
from locodet.convert._backbone_file import read_backbone
from pretrain.backbones._resnet import ResNet
from tests.support import TINY_RECIPE, Trap, load, randomise_norms

IMAGE = torch.rand(2, 3, 80, 112, generator=torch.Generator().manual_seed(1))


def stock_mmdet_outputs(path, depth, width):
    init_cfg = dict(type="Pretrained", checkpoint=str(path))
    network = MmdetResNet(depth, base_channels=width, init_cfg=init_cfg)
    network.init_weights()
    network.eval()
    assert network.state_dict().keys() == load(path)["state_dict"].keys()
    return list(network(IMAGE))


@pytest.fixture(scope="module")
def weights():
    return randomise_norms(ResNet(18, width=4)).state_dict()


@pytest.mark.parametrize(("depth", "width"), [(18, 8), (34, 5), (50, 4)])
def test_our_checkpoint_gives_equal_stage_outputs_in_mmdet(scenes, tmp_path, depth, width):
    recipe = pretrain.load_recipe("loco_quick", {**TINY_RECIPE, "depth": depth, "width": width})
    source = pretrain.train(recipe, scenes / "train", tmp_path)
    encoder = ResNet(depth, width).eval()
    encoder.load_state_dict(load(source)["encoder"])

    meta = convert(source, tmp_path / "b.pth")

    found = stock_mmdet_outputs(tmp_path / "b.pth", depth, width)
    torch.testing.assert_close(found, encoder(IMAGE), rtol=0, atol=0)
    assert meta == load(tmp_path / "b.pth")["meta"]
    assert meta == {
        "arch": {"family": "resnet", "depth": depth, "width": width},
        "mean": [0, 0, 0],
        "std": [255, 255, 255],
        "channel_order": "rgb",
        "method": "loco",
        "epochs": 2,
        "source_sha256": hashlib.sha256(source.read_bytes()).hexdigest(),
        "assumed": [],
    }


@pytest.mark.parametrize("depth", [18, 50])
def test_torchvisions_gives_equal_stage_outputs_in_mmdet(tmp_path, depth, capsys):
    network = randomise_norms(torchvision.models.get_model(f"resnet{depth}")).eval()
    torch.save(network.state_dict(), tmp_path / "tv.pth")
    expected = create_feature_extractor(network, [f"layer{n}" for n in (1, 2, 3, 4)])(IMAGE)

    meta = convert(tmp_path / "tv.pth", tmp_path / "b.pth")

    found = stock_mmdet_outputs(tmp_path / "b.pth", depth, 64)
    torch.testing.assert_close(found, list(expected.values()), rtol=0, atol=0)
    assert (meta["method"], meta["epochs"]) == ("tv", None)
    assert meta["mean"] == pytest.approx([255 * value for value in (0.485, 0.456, 0.406)])
    assert meta["std"] == pytest.approx([255 * value for value in (0.229, 0.224, 0.225)])
    assert "Assumed" in capsys.readouterr().err


@pytest.mark.parametrize("change", [{"arch": "presnet", "depth": 50}, {"stem": "cifar"}])
def test_networks_without_a_detector_backbone_are_refused(scenes, tmp_path, change):
    recipe = pretrain.load_recipe("loco_quick", {**TINY_RECIPE, **change})
    with pytest.raises(UserError, match="Only a ResNet with the imagenet stem"):
        convert(pretrain.train(recipe, scenes / "train", tmp_path), tmp_path / "b.pth")


def test_an_old_half_precision_file_with_labels(tmp_path, weights):
    old = {key: value.half() for key, value in weights.items() if "num_batches" not in key}
    torch.save(old, tmp_path / "old.pth", _use_new_zipfile_serialization=False)
    convert(tmp_path / "old.pth", tmp_path / "b.pth", method="supervised", epochs=90)
    found = read_backbone(tmp_path / "b.pth")
    assert all(torch.equal(found.state_dict[key], value.float()) for key, value in old.items())
    assert (found.meta["method"], found.meta["epochs"]) == ("supervised", 90)


def test_verification_catches_a_wrong_mapping_with_the_right_shapes(tmp_path, weights, monkeypatch):
    swap = {"layer3.1.conv1.weight": weights["layer3.1.conv2.weight"]}
    monkeypatch.setattr(_convert, "_fill_mmdet_keys", lambda *_: {**weights, **swap})
    torch.save(weights, tmp_path / "a.pth")
    with pytest.raises(RunError, match="res4"):
        convert(tmp_path / "a.pth", tmp_path / "b.pth")
    assert not (tmp_path / "b.pth").exists()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda w: b"", "empty"),
        (lambda w: b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (lambda w: b"<!DOCTYPE html><html>", "web page"),
        (lambda w: [w], "holds a list"),
        (lambda w: {"state_dict": w}, "Its keys are: state_dict"),
        (lambda w: {k: v for k, v in w.items() if k != "bn1.running_var"}, "missing: bn1.running"),
        (lambda w: {k: v for k, v in w.items() if "layer4" not in k}, r"\(2, 2, 2, 0\) blocks"),
        (lambda w: {**w, "layer1.0.se.weight": torch.ones(1)}, "unexpected: layer1.0.se"),
        (lambda w: {**w, "conv1.weight": torch.ones(4, 3, 3, 3)}, "CIFAR stem.*conv1.weight"),
        (lambda w: {**w, "bn1.bias": torch.full((4,), torch.nan)}, "NaN or infinity: bn1.bias"),
        (lambda w: {"format": "loco-pretraining-checkpoint", "format_version": 9}, "Upgrade"),
    ],
)
def test_bad_input_gets_its_cause_and_no_file(tmp_path, weights, damage, message):
    source, content = tmp_path / "a.pth", damage(weights)
    source.write_bytes(content) if isinstance(content, bytes) else torch.save(content, source)
    with pytest.raises(UserError, match=message):
        convert(source, tmp_path / "b.pth")
    assert list(tmp_path.iterdir()) == [source]


def test_a_tar_file_is_named_as_one(tmp_path):
    with tarfile.open(tmp_path / "a.pth", "w") as archive:
        archive.add(__file__, "storages")
    with pytest.raises(UserError, match="tar archive"):
        convert(tmp_path / "a.pth", tmp_path / "b.pth")


@given(share=st.floats(0, 0.999))
def test_any_truncation_is_refused(checkpoint, tmp_path_factory, share):
    folder, content = tmp_path_factory.getbasetemp(), checkpoint.read_bytes()
    (folder / "cut.pth").write_bytes(content[: int(share * len(content))])
    with pytest.raises(UserError, match=r"truncated|empty"):
        convert(folder / "cut.pth", folder / "never.pth")


def test_a_checkpoint_never_runs_code(tmp_path, weights, monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")  # a common "fix" for mmengine
    torch.save({**weights, "trap": Trap(tmp_path / "ran")}, tmp_path / "a.pth")
    with pytest.raises(UserError, match="could run code"):
        convert(tmp_path / "a.pth", tmp_path / "b.pth")
    assert not (tmp_path / "ran").exists()


def test_nothing_is_overwritten_unasked(checkpoint, tmp_path):
    with pytest.raises(UserError, match="destroy"):
        convert(checkpoint, checkpoint, overwrite=True)
    target = tmp_path / "b.pth"
    convert(checkpoint, target)
    convert(checkpoint, target)  # the same contents again
    with pytest.raises(UserError, match="--overwrite"):
        convert(checkpoint, target, method="other")
    assert load(target)["meta"]["method"] == "loco"
    convert(checkpoint, target, method="other", overwrite=True)
    assert load(target)["meta"]["method"] == "other"
