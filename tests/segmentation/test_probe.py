import copy
import math

import numpy as np
import pytest
import torch
from cityscapesscripts.evaluation import evalPixelLevelSemanticLabeling as official
from cityscapesscripts.helpers.labels import name2label
from PIL import Image

from locodet import RunError, UserError
from locodet.backbones.frozen import FrozenBackbone
from locodet.cli import main
from locodet.data.label_maps import IGNORED, find_semantic_data
from locodet.data.reading import Reading
from locodet.results import read_result
from locodet.segmentation import segment
from locodet.segmentation.linear import Crops
from locodet.segmentation.prediction import best_classes, in_windows
from locodet.segmentation.protocols import INCIDENTAL, PROTOCOLS, Linear
from locodet.segmentation.quick import labels_by_patch
from tests.data.frames import generate_frames
from tests.segmentation.support import COLOURS, TINY, tiny_probe
from tests.support import LOCO, ROOT, assignments, load, signal_once_written


@pytest.mark.parametrize("protocol", ["linear", "quick"])
def test_a_probe_learns_colours_and_records_its_departures(protocol, stripes, tmp_path):
    result = tiny_probe(protocol, stripes, tmp_path)
    assert result["metrics"]["miou_present"] > 80
    assert {item["setting"] for item in result["departures"]} == (
        TINY[protocol].keys() - {"workers", "save_interval"}
    )
    assert tiny_probe(protocol, stripes, tmp_path, resume=True) == result
    with pytest.raises(UserError, match="Pass --resume"):
        tiny_probe(protocol, stripes, tmp_path)
    with pytest.raises(UserError, match="another config, seed"):
        tiny_probe(protocol, stripes, tmp_path, seed=1, resume=True)


def test_the_protocols_have_their_released_values():
    def values(kind):
        return [value for name, value in vars(kind()).items() if name not in INCIDENTAL]

    assert {name: values(kind) for name, kind in PROTOCOLS.items()} == {
        "linear": [40_000, 16, 1e-3, 1e-3, 1500, 0.1, 512, 0.5, 2, 512, 341],
        "rank_cpu": [300, 1e-2, 0.5, 100_000, 1000, 0, 20, 1, 384, 384],
        "rank_gpu": [300, 1e-2, 0.5, 500_000, 10_000, 0, 40, 2, 768, 768],
        "quick": [600, 2048, 3e-3, 1e-2, 0, 256, 2000, 200_000],
    }


@pytest.mark.parametrize(
    "source",
    [ROOT / "tests/formats/v2/timm.pth", "random:shufflenet50-w8", "random:timm:convnext_atto"],
)
def test_any_backbone_is_probed_and_the_store_changes_nothing(source, stripes, tmp_path):
    results = [
        tiny_probe("quick", stripes, tmp_path / str(run), {"store": run > 0}, backbone=source)
        for run in range(3)
    ]
    assert results[2]["training"]["store"] == {"read": 32, "computed": 0}
    losses = [load(tmp_path / str(run) / "last.pth")["losses"] for run in range(3)]
    assert losses[0] == losses[1] == losses[2]


def test_miou_equals_that_of_cityscapesscripts(tmp_path):
    cityscapes = generate_frames(tmp_path / "frames")
    for path in sorted(cityscapes.glob("gtFine/*/*/*")):
        ids = np.array(Image.open(path))
        labels = Image.fromarray(np.where(ids < 1000, ids, ids // 1000).astype(np.uint8))
        labels.save(path.with_name(path.name.replace("instanceIds", "labelIds")))
    # After so few steps, it also predicts classes that no frame has.
    result = tiny_probe("quick", cityscapes, tmp_path, {"steps": 3, "learning_rate": 0.01})
    ids = np.array([name2label[name].id for name in result["classes"]], np.uint8)
    predictions = sorted(tmp_path.glob("predictions/*.png"))
    for path in predictions:
        Image.fromarray(ids[np.array(Image.open(path))]).save(path)
    truth = sorted(cityscapes.glob("gtFine/val/*/*_labelIds.png"))
    options = copy.copy(official.args)
    options.quiet, options.exportFile = True, str(tmp_path / "official.json")
    options.evalInstLevelScore = False
    scores = official.evaluateImgLists([*map(str, predictions)], [*map(str, truth)], options)
    assert len(result["classes"]) == 19
    assert 0 < result["metrics"]["miou"] < result["metrics"]["miou_present"]
    assert result["metrics"]["miou"] == pytest.approx(100 * scores["averageScoreClasses"], abs=1e-9)
    for name, value in result["per_class"]["miou"].items():
        expected = 100 * scores["classScores"][name]
        assert value == (None if math.isnan(expected) else pytest.approx(expected, abs=1e-9))


def test_crops_keep_their_labels_in_place_and_are_scaled_flipped_and_padded(stripes):
    data = find_semantic_data(stripes, Reading()).splits["train"]
    data.images, data.maps = data.images[:1], data.maps[:1]  # red on the left, green on the right
    settings = Linear(short_side=64, crop=96, window_stride=96)
    crops, heights, red_first = Crops(data, settings, 0, torch.zeros(3, 1, 1), None), set(), []
    for number in range(40):
        image, labels = crops[number]
        nearest = torch.cdist(255 * image.flatten(1).T, torch.tensor(COLOURS[1:]).float()).argmin(1)
        scored = labels.flatten() != IGNORED
        assert (nearest == labels.flatten())[scored].float().mean() > 0.96
        assert (labels[(image == 0).all(0)] == IGNORED).all()
        heights.add(int(image.any(0).any(1).sum()))
        red_first.append(int(labels[20, 0]) == 0)
    assert 32 <= min(heights) < 45 < max(heights) == 96
    assert 10 < sum(red_first) < 30


def test_patches_windows_and_resizing_keep_each_pixel_in_place():
    labels = torch.arange(20)[:, None] * 100 + torch.arange(40)
    patches = labels_by_patch(labels)
    assert patches.shape == (6, 16)
    assert patches[1, :5].tolist() == [218, 222, 226, 230, 618]
    assert patches[5].tolist() == [1834, 1838, *[IGNORED] * 14]
    image, shapes = torch.rand(40, 30, 70), []
    found = in_windows(lambda part: shapes.append(part.shape) or 2 * part, image, 32, 21)
    torch.testing.assert_close(found, 2 * image)
    assert shapes == [(40, 30, 32)] * 3
    expected = torch.nn.functional.interpolate(image[None], (45, 90), mode="bilinear")[0].argmax(0)
    assert (best_classes(image, (90, 45)) == expected.numpy()).all()


@pytest.mark.usefixtures("local_only")
def test_linear_resumes_exactly_and_is_the_same_on_two_processes(stripes, tmp_path, capsys):
    changes = {"steps": 60, "workers": 1}
    whole = tiny_probe("linear", stripes, tmp_path / "whole", changes)
    command = ["segment", "linear", "--backbone=random:resnet18-w8", f"--data-root={stripes}"]
    command += ["--set", *assignments({**TINY["linear"], **changes}), "--resume", "--work-dir"]
    killed = tmp_path / "killed"
    signal_once_written(killed / "last.pth", "SIGKILL", [*LOCO, *command, killed])
    assert len(load(killed / "last.pth")["losses"]) < 60
    assert main([*command, str(killed)]) == 0
    assert f"mIoU {whole['metrics']['miou']:.1f}" in capsys.readouterr().out
    assert main([*command, str(tmp_path / "two"), "--processes=2"]) == 0

    expected, resumed, two = (load(tmp_path / n / "last.pth") for n in ("whole", "killed", "two"))
    torch.testing.assert_close(resumed["head"], expected["head"], rtol=0, atol=0)
    assert resumed["losses"] == expected["losses"] == pytest.approx(two["losses"], abs=1e-3)
    result = read_result(tmp_path / "two")
    assert result["training"]["processes"] == 2
    assert result["metrics"] == pytest.approx(whole["metrics"], abs=0.1)


@pytest.mark.parametrize("protocol", ["linear", "quick"])
def test_the_guards_fire(protocol, stripes, tmp_path, monkeypatch):
    with pytest.raises(RunError, match="The loss is"):
        tiny_probe(protocol, stripes, tmp_path / "a", {"learning_rate": 1e37})
    monkeypatch.setattr(FrozenBackbone, "to", lambda self, _: torch.nn.Module.train(self))
    monkeypatch.setenv("LOCO_CACHE_GB", "0")
    with pytest.raises(RunError, match=r"\d+ frozen backbone tensors changed"):
        tiny_probe(protocol, stripes, tmp_path / "b", {"steps": 2})
    assert not list(tmp_path.glob("*/result.json"))


@pytest.mark.parametrize(
    ("protocol", "keywords", "message"),
    [
        ("quik", {}, "Did you mean 'quick'"),
        ("quick", {"settings": {"crop": 3}}, "no setting 'crop'"),
        ("quick", {"settings": {"steps": 0}}, "above 0"),
        ("quick", {"processes": 2}, "one process"),
        ("quick", {"seed": -1}, "The seed"),
        ("linear", {"processes": 3}, "split evenly"),
        ("linear", {"settings": {"crop": 64}}, "window_stride"),
    ],
)
def test_bad_arguments_write_nothing(protocol, keywords, message, stripes, tmp_path):
    with pytest.raises(UserError, match=message):
        segment(protocol, backbone="random", data_root=stripes, work_dir=tmp_path, **keywords)
    assert not list(tmp_path.iterdir())
