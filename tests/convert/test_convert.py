import functools
import hashlib
import http.server
import threading
from dataclasses import replace

import pytest
import torch
import torchvision
from mmdet.models import ResNet as MmdetResNet
from torchvision.transforms.functional import pil_to_tensor

import pretrain
from locodet import RunError, UserError
from locodet.backbones.resnet import ResNet
from locodet.convert import conversion, convert, describe
from locodet.convert.checkpoints import encoders, zoo
from locodet.data.images.decoding import read_rgb
from pretrain.recipe import architecture_of
from tests.convert.support import (
    IMAGE,
    STAGES,
    as_detectron2,
    assert_holds,
    in_mmdet,
    outputs_of,
    save_pickle,
    small,
    torchvision_network,
)
from tests.support import TINY_RECIPE, load

TORCHVISION = ["resnet18", "resnet50", "wide_resnet50_2", "resnext50_32x4d"]
TORCHVISION += ["shufflenet_v2_x0_5", "shufflenet_v2_x2_0"]


@pytest.mark.parametrize(("depth", "width"), [(18, 8), (34, 5), (50, 4)])
def test_our_checkpoint_gives_equal_stage_outputs_in_stock_mmdet(scenes, tmp_path, depth, width):
    recipe = pretrain.load_recipe("loco_quick", {**TINY_RECIPE, "depth": depth, "width": width})
    source = pretrain.train(recipe, scenes / "train", tmp_path)
    encoder = ResNet(depth, width).build_encoder().eval()
    encoder.load_state_dict(load(source)["encoder"])

    meta = convert(source, tmp_path / "b.pth")

    network = in_mmdet(tmp_path / "b.pth")
    assert type(network) is MmdetResNet
    assert_holds(tmp_path / "b.pth", network.state_dict())  # no missing or unexpected key
    torch.testing.assert_close(list(network(IMAGE)), encoder(IMAGE), rtol=0, atol=0)
    assert meta == load(tmp_path / "b.pth")["meta"]
    assert meta.pop("pretraining")["recipe"] == load(source)["recipe"]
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


@pytest.mark.slow
@pytest.mark.parametrize("name", TORCHVISION)
def test_torchvisions_gives_equal_stage_outputs_in_mmdet(tmp_path, name, capsys):
    network = torchvision_network(name)
    torch.save(network.state_dict(), tmp_path / "tv.pth")
    taps = ["maxpool", "stage2", "stage3", "conv5"] if "shuffle" in name else STAGES

    meta = convert(tmp_path / "tv.pth", tmp_path / "b.pth")

    found = list(in_mmdet(tmp_path / "b.pth")(IMAGE))
    torch.testing.assert_close(found, outputs_of(network, taps), rtol=0, atol=0)
    assert (meta["method"], meta["epochs"]) == ("tv", None)
    assert meta["mean"] == pytest.approx([255 * value for value in (0.485, 0.456, 0.406)])
    assert meta["std"] == pytest.approx([255 * value for value in (0.229, 0.224, 0.225)])
    report = capsys.readouterr().err
    for part in (f"Network:  {name}\n", "RGB (assumed)", "Dropped:  fc (2)", "Unproved:"):
        assert part in report


@pytest.mark.parametrize(
    "change",
    [
        {"depth": 101},
        {"depth": 152, "width": 2},
        {"stem": "cifar"},
        {"arch": "shufflenet", "depth": 50, "width": 6},
        {"arch": "presnet", "depth": 50, "width": 3},
        {"arch": "presnet", "depth": 50, "stem": "cifar"},
    ],
    ids=str,
)
def test_the_architecture_is_read_from_the_shapes(tmp_path, change):
    recipe = pretrain.load_recipe("loco_quick", {"width": 4, **change})
    torch.save(weights := architecture_of(recipe).build_encoder().state_dict(), tmp_path / "a.pth")
    meta = convert(tmp_path / "a.pth", tmp_path / "b.pth")
    expected = {"family": recipe.arch, "depth": recipe.depth, "width": recipe.width}
    assert meta["arch"] == expected | ({"stem": "cifar"} if "stem" in change else {})
    assert ("stem" in meta["assumed"]) == ("stem" in change)
    assert_holds(tmp_path / "b.pth", weights)


def test_options_set_the_input_the_stride_and_the_labels(tmp_path):
    torch.save({"state_dict": small(0, depth=50)}, source := tmp_path / "a.pth")
    run = functools.partial(convert, source, tmp_path / "b.pth", overwrite=True)
    meta = run(convention="simclr", method="SimCLR", epochs=800)
    assert (meta["mean"], meta["std"], meta["assumed"]) == ([0] * 3, [255] * 3, [])
    assert "SimCLR, 800 epochs" in describe(tmp_path / "b.pth")

    meta = run(channel_order="bgr", std=[1, 2, 3], stride_on="1x1")
    assert (meta["mean"][0], meta["std"], meta["assumed"]) == (103.53, [1, 2, 3], ["mean"])
    assert in_mmdet(tmp_path / "b.pth").layer2[0].conv1.stride == (2, 2)

    for options, message in [
        ({"mean": [0.5] * 3}, "--mean 127.5 127.5 127.5"),
        ({"std": [1, 0, 1]}, "above 0"),
        ({"convention": "simclr2"}, "Did you mean 'simclr'"),
    ]:
        with pytest.raises(UserError, match=message):
            run(**options)


@pytest.mark.parametrize(
    ("trained", "keys", "advice"),
    [
        ("torchvision", dict, None),
        ("simclr", dict, "simclr"),
        ("detectron2", dict, "detectron2"),
        ("detectron2", as_detectron2, None),
        ("torchvision", as_detectron2, "torchvision"),
    ],
)
def test_bn_statistics_of_real_photos_expose_a_wrong_assumption(
    real_data, tmp_path, trained, keys, advice
):
    files = sorted((real_data / "coco-mini/val2017").iterdir())[:32]
    pixels = torch.stack([pil_to_tensor(read_rgb(file).resize((96, 96))) for file in files])
    mean, std = {"torchvision": (115, 58), "simclr": (0, 255), "detectron2": (115, 1)}[trained]
    torch.manual_seed(0)
    network = ResNet(18, width=16).build_encoder()
    torch.optim.swa_utils.update_bn([(pixels.float() - mean) / std], network)
    torch.save({"backbone": keys(network.state_dict())}, tmp_path / "a.pth")
    warnings = convert(tmp_path / "a.pth", tmp_path / "b.pth").get("warnings", [])
    assert [text.split()[-1] for text in warnings] == ([f"{advice})"] if advice else [])


def test_verification_catches_a_wrong_mapping_with_the_right_shapes(tmp_path, monkeypatch):
    weights = small(0)
    swap = {"layer3.1.conv1.weight": weights["layer3.1.conv2.weight"]}
    monkeypatch.setattr(conversion, "fill", lambda *_: {**weights, **swap})
    torch.save(weights, tmp_path / "a.pth")
    with pytest.raises(RunError, match="stride 16"):
        convert(tmp_path / "a.pth", tmp_path / "b.pth")
    assert not (tmp_path / "b.pth").exists()


def test_verification_does_not_share_the_converters_renaming(tmp_path, monkeypatch):
    """The rule below swaps two norm layers of equal size."""
    swap = (r"(layer2\.1\.bn)([12])", lambda match: f"{match[1]}{3 - int(match[2])}")
    wrong = replace(encoders.DETECTRON2, renames=(*encoders.DETECTRON2.renames, swap))
    monkeypatch.setitem(vars(encoders.DETECTRON2), "renames", wrong.renames)
    save_pickle(as_detectron2(small(0)), tmp_path / "a.pkl", __author__="torchvision")
    with pytest.raises(RunError, match="stride 8"):
        convert(tmp_path / "a.pkl", tmp_path / "b.pth")


def test_torchvision_names_mean_the_v1_weights():
    assert zoo._url("resnet50") == torchvision.models.ResNet50_Weights.IMAGENET1K_V1.url
    with pytest.raises(UserError, match="Did you mean 'resnet50'"):
        zoo._url("resnet5")


def test_torchvision_weights_are_downloaded_checked_and_cached(tmp_path, monkeypatch):
    torch.save(small(0), tmp_path / "w")
    name = f"resnet18-{hashlib.sha256((tmp_path / 'w').read_bytes()).hexdigest()[:8]}.pth"
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    run = functools.partial(convert, "torchvision://resnet18", tmp_path / "b.pth", overwrite=True)
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        monkeypatch.setattr(zoo, "_url", lambda _: f"http://127.0.0.1:{server.server_port}/{name}")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with pytest.raises(UserError, match=rf"Cannot download.*404.*save it as .*cache.*{name}"):
            run()
        torch.save(small(1), tmp_path / name)
        with pytest.raises(UserError, match="invalid hash"):
            run()
        (tmp_path / "w").replace(tmp_path / name)
        meta = run()
        server.shutdown()
    assert (meta["method"], meta["epochs"], meta["assumed"]) == ("supervised", 90, [])
    assert run() == meta
    assert_holds(tmp_path / "b.pth", small(0))
    torch.save(small(1), tmp_path / "cache/hub/checkpoints" / name)
    assert "not the published file" in run()["warnings"][0]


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
