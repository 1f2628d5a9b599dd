"""The protocols that fit themselves to the labels, and train and predict on tiles."""

import json

import numpy as np
import pytest
import torch
from mmdet.registry import HOOKS
from mmengine import Config
from mmengine.hooks import Hook
from mmengine.structures import InstanceData
from PIL import Image, ImageDraw
from pycocotools import mask as coco_mask
from scipy import ndimage

from locodet import UserError
from locodet.common.backbone_request import BackboneRequest
from locodet.data.tiling import Tiling
from locodet.detection import evaluate, train
from locodet.detection.config import load_config
from locodet.detection.run import Detection
from locodet.detection.tiles import CutView, TiledRCNN, _pasted
from locodet.rank import rank_backbones
from locodet.results import read_result
from locodet.runs.life import prepare
from locodet.runs.request import RunRequest
from tests.published.models import save
from tests.support import load

SHORT = {
    "steps": 8,
    "model.tiling.tile": 96,
    "image_size": 160,
    "model.train_cfg.rcnn.sampler.num": 8,
    "fitting.least_proposals": 20,
    "val_dataloader.dataset.indices": 1,
    "default_hooks.checkpoint.interval": 2,
}


def generate_discs(root, images, side, objects, radius=4):
    """Each image has so many white discs, in rows."""
    for role, counts in (("train", images), ("val", [objects])):
        content = {"images": [], "annotations": [], "categories": [{"id": 1, "name": "disc"}]}
        (root / role).mkdir(parents=True)
        for index, count in enumerate(counts):
            photo = Image.new("RGB", (side, side), (index, 9 * len(role), 0))
            for at in range(count):
                x, y = (3 * radius * place for place in divmod(at, side // (3 * radius)))
                ImageDraw.Draw(photo).ellipse((x, y, x + 2 * radius, y + 2 * radius), "white")
                box = {"bbox": [x, y, 2 * radius, 2 * radius], "category_id": 1, "image_id": index}
                content["annotations"].append({**box, "id": len(content["annotations"])})
            photo.save(root / role / f"{index}.png")
            size = {"width": side, "height": side}
            content["images"].append({"id": index, "file_name": f"{index}.png", **size})
        (root / role / "_annotations.coco.json").write_text(json.dumps(content))
    return root


def test_objects_on_a_border_and_larger_than_a_tile_are_found_once_and_whole():
    """The network's place is taken by a perfect finder of white shapes, which sees one view."""
    image = np.zeros((1200, 1600, 3), np.uint8)
    tiling = Tiling(tile=384, zoom=1)
    border = int(tiling.views(1600, 1200)[0].box[2])
    truth = [[40, 40, 52, 52], [border - 15, 90, border + 15, 120], [600, 300, 1500, 1100]]
    for x1, y1, x2, y2 in truth:
        image[y1:y2, x1:x2] = 255

    class Finder(TiledRCNN):
        roi_head = Config({"with_mask": True})
        test_cfg = Config(
            {"rcnn": {"nms": {"iou_threshold": 0.5}, "max_per_img": 99, "mask_thr_binary": 0.5}}
        )

        def __init__(self):
            torch.nn.Module.__init__(self)
            self.tiling, self.data_preprocessor = tiling, lambda batch, training: batch

        def forward(self, inputs, data_samples, mode):
            shapes = ndimage.find_objects(ndimage.label(inputs[0][0] > 127)[0])
            boxes = torch.tensor([[x.start, y.start, x.stop, y.stop] for y, x in shapes])
            ones = torch.ones(len(boxes))
            found = InstanceData(bboxes=boxes.reshape(-1, 4), scores=ones, labels=ones.long())
            found.chances = torch.ones(len(boxes), 28, 28)
            return [found]

    found = Finder().detect(image)
    order = found.bboxes[:, 0].argsort()
    assert found.bboxes[order].numpy() == pytest.approx(np.array(truth), abs=2)
    union = coco_mask.decode(found.masks).any(2)
    assert (union != image[..., 0].astype(bool)).sum() < 0.01 * union.sum()


@pytest.mark.parametrize("box", [[3, 2, 20, 11], [0, 0, 30, 16], [25, 0, 30, 16], [9, 9, 9, 9]])
def test_a_pasted_mask_is_encoded_as_pycocotools_would(box):
    found = _pasted(torch.ones(28, 28), torch.tensor(box).float(), 16, 30, 0.5)
    if box[0] < box[2]:
        expected = np.zeros((16, 30), np.uint8, order="F")
        expected[box[1] : box[3], box[0] : box[2]] = 1
        assert found == coco_mask.encode(expected)
    assert coco_mask.decode(found).shape == (16, 30)


@pytest.mark.parametrize("zoom", [0.5, 1, 2])
def test_a_views_masks_and_boxes_lie_on_its_pixels(zoom):
    polygon = [100, 20, 380, 60, 300, 330]
    [encoded] = coco_mask.frPyObjects([polygon], 400, 500)
    image = 255 * coco_mask.decode(encoded)[..., None].repeat(3, 2)
    forms = [[polygon], {**encoded, "counts": encoded["counts"].decode()}]
    item = {"bbox": [100, 20, 380, 330], "bbox_label": 0, "ignore_flag": 0}
    sample = {"img": image, "height": 400, "instances": [{**item, "mask": f} for f in forms]}
    for view in Tiling(tile=128, zoom=zoom).views(500, 400):
        cut = CutView(with_mask=True)({**sample, "view": view})
        shown = cut["img"][..., 0] > 127
        assert len(cut["gt_masks"]) == 2 or shown.sum() < 4 * max(view.size)
        for mask, box in zip(cut["gt_masks"], cut["gt_bboxes"].tensor, strict=True):
            assert (mask != shown).sum() <= 2.5 * max(view.size)
            rows, columns = mask.nonzero()
            around = [columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]
            assert box.tolist() == pytest.approx(around, abs=2)


def test_the_labels_set_the_scale_and_the_limits_and_that_is_no_departure(
    backbone, tmp_path, capsys
):
    root = generate_discs(tmp_path / "data", [150, 3, 0, 0, 0, 0, 0], 640, objects=120)
    result = train(
        "loco_rank_cpu_boxes",
        backbone=backbone,
        data_root=root,
        work_dir=tmp_path / "run",
        cfg_options={"steps": 4, "fitting.scorings": 2},
    )
    settings, said = result["settings"], capsys.readouterr().err
    assert settings["model.tiling.short_side"] >= 640
    assert settings["val_evaluator.max_detections"] == 300
    assert [d["setting"] for d in result["departures"]] == [
        "fitting.scorings",
        "train_cfg.max_iters",
    ]
    assert all(line in said for line in result["choices"]) and "only 4 steps" in said
    assert "1 negative among them" in said and "beyond the limit" not in said
    assert [point["step"] for point in result["curve"]] == [2, 4]
    assert result["curve"][-1]["bbox_ap"] == result["metrics"]["bbox_ap"]

    again = evaluate("loco_rank_cpu_boxes", tmp_path / "run/last.pth", data_root=root)
    assert (again["metrics"], again["departures"]) == (result["metrics"], result["departures"])
    rerun = train(tmp_path / "run/resolved_config.py", resume=True)
    assert rerun["fingerprint"] == result["fingerprint"]


@pytest.mark.parametrize("in_file", [True, False])
def test_the_users_own_scale_and_anchors_are_kept_as_departures(
    in_file, scenes, backbone, tmp_path
):
    own = {"model.tiling.zoom": 0.5, "model.rpn_head.anchor_generator.scales": [3, 8]}
    cfg = load_config("loco_rank_cpu_boxes", own if in_file else {})
    cfg.dump(tmp_path / "mine.py")
    request = dict(evaluation="detect", protocol=str(tmp_path / "mine.py"), data_root=str(scenes))
    detection = Detection(RunRequest(**request, options={} if in_file else own))
    run = prepare(detection, detection.open_backbone(BackboneRequest.of(backbone), 0), 0, None)
    found = {item.setting: item.run for item in run.record.departures}
    assert found == {**own, "model.tiling.short_side": None}
    assert "0.5 times each image's own size, because you asked" in run.record.choices[0]


def test_a_fixed_protocol_warns_of_shrunken_objects_and_takes_no_flags(tiny_run, tmp_path, capsys):
    root = generate_discs(tmp_path / "data", [5, 5], 640, objects=5, radius=10)
    tiny_run(tmp_path / "run", config="loco_quick_boxes", data_root=root)
    said = capsys.readouterr().err
    assert "shrinks the median object from 20 to 3 pixels" in said and "only 1 step here" in said
    with pytest.raises(UserError, match="takes no steps"):
        tiny_run(tmp_path / "other", {"steps": 5})
    with pytest.raises(UserError, match="counts its length in steps"):
        load_config("loco_rank_cpu_boxes", {"train_cfg.max_epochs": 1})


@HOOKS.register_module()
class StopBeforeScoring(Hook):
    at = None

    def before_val(self, runner):
        if runner.iter == self.at:
            raise KeyboardInterrupt


def test_a_vit_is_read_at_every_depth_and_resumes_with_its_curve(scenes, tmp_path, monkeypatch):
    save(tmp_path / "vit", "dinov2")
    options = {**SHORT, "custom_hooks": [dict(type="StopBeforeScoring")]}

    def run(name):
        arguments = dict(backbone=tmp_path / "vit", data_root=scenes, cfg_options=options)
        return train("loco_rank_cpu_masks", work_dir=tmp_path / name, resume=True, **arguments)

    whole = run("whole")
    assert (whole["arch"][-10:], whole["neck"]) == ("layer1,2,3", "GatedPyramid")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(StopBeforeScoring, "at", 4)
        run("stopped")
    resumed = run("stopped")
    assert resumed["curve"] == whole["curve"] and len(whole["curve"]) == 4
    assert resumed["training"]["store"]["computed"] == 0
    a, b = (load(tmp_path / name / "last.pth")["state_dict"] for name in ("whole", "stopped"))
    torch.testing.assert_close(a, b, rtol=0, atol=0)
    assert a["neck.gate"].any()
    arguments = dict(backbone=tmp_path / "vit", data_root=scenes, cfg_options=options)
    tested = evaluate("loco_rank_cpu_masks", tmp_path / "whole/last.pth", **arguments)
    assert tested["metrics"] == whole["metrics"]


@pytest.mark.usefixtures("local_only")
def test_a_ranking_on_two_processes_takes_the_flags(scenes, backbone, tmp_path):
    save(tmp_path / "vit", "dinov2")
    options = {**SHORT, "steps": 4, "fitting.scorings": 2, "train_images": 3}
    options["val_dataloader.dataset.indices"] = 2
    arguments = dict(seeds=[0], protocol="loco_rank_cpu_masks", options=options, layer="1,3")
    [ranking] = rank_backbones(
        [backbone, tmp_path / "vit"], scenes, tmp_path, processes=2, **arguments
    )
    assert {row["name"] for row in ranking["backbones"]} == {
        str(backbone),
        f"{tmp_path}/vit, layer 1,3",
    }
    assert "because you asked for 3" in " ".join(ranking["choices"])
    result = read_result(tmp_path / "loco_rank_cpu_masks/vit/seed0")
    assert (result["training"]["processes"], result["arch"][-8:]) == (2, "layer1,3")
    assert "Scores during training" in (tmp_path / "report.html").read_text()
    with pytest.raises(UserError, match="no backbone is a plain ViT"):
        rank_backbones([backbone, "random"], scenes, tmp_path / "none", dry_run=True, **arguments)
