"""Each config, trained and evaluated at a reduced size."""

import json
import shutil

import pytest
import torch
from mmdet.registry import HOOKS
from mmengine.hooks import Hook
from PIL import Image
from pycocotools import mask as coco_mask

from locodet import UserError
from locodet.data import make_splits
from locodet.data.fields import encoded_mask
from locodet.detection import evaluate, train
from locodet.detection.config import bundled_configs, load_config
from locodet.results import make_table, read_result
from locodet.scoring import score
from tests.support import TINY_RUN, edit_json, load

BATCHES = []


@HOOKS.register_module()
class WatchBatches(Hook):
    stop_at = None

    def before_train_iter(self, runner, data_batch, **_):
        if runner.iter == self.stop_at:
            raise KeyboardInterrupt
        BATCHES.append([sample.img_id for sample in data_batch["data_samples"]])


def reduced(name, **more):
    cfg = load_config(name)
    options = {
        **TINY_RUN,
        "model.train_cfg.rcnn.sampler.num": 4,
        "model.test_cfg.rcnn.max_per_img": 5,
        "model.test_cfg.rcnn.score_thr": 0.0,
        "train_dataloader.batch_size": 2,
        "train_dataloader.num_workers": 0,
        "train_dataloader.dataset.indices": 4,
        "val_dataloader.dataset.indices": 2,
        "val_dataloader.num_workers": 0,
    }
    if cfg.train_dataloader.dataset.pipeline[2].type == "RandomResize":
        options["train_dataloader.dataset.pipeline.2.scale"] = [(144, 64), (144, 96)]
    if "max_iters" in cfg.train_cfg:
        del options["train_cfg.max_epochs"]
        options["train_cfg.max_iters"] = 2
    if "fitting" in cfg:
        options = {key: value for key, value in options.items() if not key.endswith(".scale")}
        options["image_size"] = 96
        options["param_scheduler.0.start_factor"] = 1.0  # or two steps round to no change
    if cfg.split.size:
        options["split.size"] = 20
    return {**options, **more}


@pytest.fixture
def on_coco(real_data, backbone):
    def on_coco(name, folder, options=None, **keywords):
        keywords = {"backbone": backbone, "data_root": real_data / "coco-mini", **keywords}
        return train(name, work_dir=folder, cfg_options=reduced(name, **options or {}), **keywords)

    return on_coco


def moved(backbone, run):
    before, after = load(backbone)["state_dict"], load(run / "last.pth")["state_dict"]
    return {key for key in before if not torch.equal(before[key], after[f"backbone.{key}"])}


@pytest.mark.parametrize("name", [name for name in bundled_configs() if "cityscapes" not in name])
def test_each_config_on_coco_images(on_coco, backbone, tmp_path, name):
    result = on_coco(name, tmp_path)
    assert (result["protocol"], len(result["classes"]), result["training"]["steps"]) == (
        name,
        80,
        2,
    )
    assert result["split"] == ("n20_seed0" if "k_f" in name and "coco" in name else "full")
    assert len(json.loads((tmp_path / "predictions.bbox.json").read_text())) == 10
    assert (tmp_path / "predictions.segm.json").exists() == ("boxes" not in name)
    departure = {"setting": "val_images", "protocol": 5000, "run": 100}
    assert (departure in result["departures"]) == ("coco" in name)
    tuned = moved(backbone, tmp_path)
    expected = {"layer2", "layer3", "layer4"} if "finetune" in name else set()
    tunes_all = bool(expected) and name.startswith("loco_rank_")
    expected |= {"conv1", "bn1", "layer1"} if tunes_all else set()
    assert {key.split(".")[0] for key in tuned} == expected
    assert ("layer2.0.bn1.running_mean" in tuned) == (bool(expected) and not tunes_all)


def test_cityscapes_reports_both_mask_aps(cityscapes, backbone, tmp_path):
    name = "loco_cityscapes_frozen"
    options = reduced(name, **{"val_dataloader.dataset.indices": 3})
    result = train(
        name, backbone=backbone, data_root=cityscapes, work_dir=tmp_path, cfg_options=options
    )
    files = next(cityscapes.glob("annotations/*val.json")), tmp_path / "predictions.segm.json"
    expected = score(*files, "segm", cityscapes=cityscapes / "gtFine/val")
    assert result["metrics"]["cityscapes_mask_ap"] == expected["cityscapes_ap"]
    assert result["metrics"]["mask_ap"] == expected["ap"]
    assert result["per_class"]["cityscapes_mask_ap"]["bus"] is None
    assert "Official mask AP" in make_table(tmp_path)

    incomplete = shutil.copytree(cityscapes, tmp_path / "incomplete")
    next(incomplete.glob("gtFine/val/ulm/*")).unlink()
    with pytest.raises(UserError, match="lacks its ground truth"):
        train(name, backbone=backbone, data_root=incomplete, work_dir=tmp_path / "never")


def test_a_random_backbone_is_tuned_whole_and_that_is_no_departure(on_coco, tmp_path):
    result = on_coco("loco_coco_1k_finetune", tmp_path, backbone="random:resnet18-w8")
    assert {"conv1.weight", "bn1.running_mean"} <= moved(tmp_path / "random_backbone.pth", tmp_path)
    assert result["training"]["frozen_stages"] == -1
    assert not any("backbone" in item["setting"] for item in result["departures"])
    assert train(tmp_path / "resolved_config.py", resume=True) == result


def test_the_split_seed_picks_the_split_that_loco_splits_writes(on_coco, real_data, tmp_path):
    name, run = "loco_coco_1k_frozen", tmp_path / "run"
    source = real_data / "coco-mini/annotations/instances_train2017.json"
    [file] = make_splits(source, tmp_path, [20], [3])
    result = on_coco(name, run, split_seed=3)
    assert (result["split"], result["seed"]) == ("n20_seed3", 0)
    assert (run / file.name).read_bytes() == file.read_bytes()

    from_file = {"train_dataloader.dataset.ann_file": str(file)}
    assert on_coco(name, run, from_file, resume=True) == result
    with pytest.raises(UserError, match=r"split\.seed=1 conflicts with 3"):
        on_coco(name, tmp_path / "never", from_file, split_seed=1)
    with pytest.raises(UserError, match="another config"):
        on_coco(name, run, split_seed=4, resume=True)
    with pytest.raises(UserError, match="has no effect"):
        on_coco("loco_coco_frozen", tmp_path / "never", split_seed=1)


def test_a_loop_of_steps_resumes_with_its_batches_and_rates(on_coco, tmp_path, monkeypatch):
    options = {
        "train_cfg.max_iters": 5,
        "param_scheduler.1.milestones": [3],
        "train_dataloader.dataset.indices": 8,
        "default_hooks.checkpoint.interval": 2,
        "custom_hooks": [dict(type="WatchBatches")],
    }
    BATCHES.clear()
    on_coco("loco_coco_1k_frozen", tmp_path / "whole", options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(WatchBatches, "stop_at", 3)
        on_coco("loco_coco_1k_frozen", tmp_path, options)
    on_coco("loco_coco_1k_frozen", tmp_path, options, resume=True)
    assert BATCHES[8:] == BATCHES[2:5]
    resumed, whole = (load(folder / "last.pth") for folder in (tmp_path, tmp_path / "whole"))
    assert resumed["optimizer"]["param_groups"] == whole["optimizer"]["param_groups"]
    assert resumed["meta"]["iter"] == 5


def test_a_file_as_tools_save_it_trains_and_scores_like_the_clean_one(
    tiny_run, finished_run, scenes, tmp_path
):
    root = shutil.copytree(scenes, tmp_path / "scenes")

    def scramble(content, ids):
        del content["info"]
        content["categories"] = [{**c, "id": ids[c["id"]]} for c in reversed(content["categories"])]
        content["categories"].append({"id": 0, "name": "star"})
        for image in content["images"]:
            image.update(id=f"photo {image['id']}", file_name=f".\\{image['file_name']}")
        for item in content["annotations"]:
            del item["area"], item["iscrowd"]
            item.update(id=item["id"] - 1, category_id=ids[item["category_id"]])
            item["image_id"] = f"photo {item['image_id']}"
            if "a" in ids.values():  # training rasterises polygons after resizing, so only here
                mask = encoded_mask(item["segmentation"], content["images"][0])
                assert coco_mask.area(mask)
                item["segmentation"] = {**mask, "counts": mask["counts"].decode()}

    for role, ids in (("train", {1: 5, 2: "17", 3: 90}), ("val", {1: "c", 2: "a", 3: "b"})):
        edit_json(
            file := root / f"annotations/instances_{role}.json", lambda c, i=ids: scramble(c, i)
        )
        file.write_bytes(file.read_text().encode("utf-16"))
    result, clean = tiny_run(tmp_path / "run", data_root=root), read_result(finished_run)
    assert result["metrics"] == pytest.approx(clean["metrics"])
    ours, theirs = (
        load(run / "last.pth")["state_dict"] for run in (tmp_path / "run", finished_run)
    )
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)
    files = root / "annotations/instances_val.json", tmp_path / "run/predictions.bbox.json"
    assert score(*files, "bbox")["ar100"] == clean["metrics"]["bbox_ar100"]


def test_loco_test_repeats_the_scores_and_draws(finished_run, scenes, backbone, tmp_path):
    def test(**keywords):
        keywords = {"data_root": scenes, "work_dir": tmp_path, "cfg_options": TINY_RUN, **keywords}
        return evaluate("loco_quick_frozen", finished_run / "last.pth", **keywords)

    record, result = test(show_dir=tmp_path / "show", show_score=0), read_result(finished_run)
    assert (record["metrics"], record["method"]) == (result["metrics"], "loco")
    assert sorted(record["departures"], key=str) == sorted(result["departures"], key=str)
    name = "predictions.segm.json"
    assert (tmp_path / "test" / name).read_bytes() == (finished_run / name).read_bytes()
    pictures = sorted((tmp_path / "show").iterdir())
    assert [path.name for path in pictures] == [f"0000{n}_val_0000{n}.jpg" for n in (1, 2, 3)]
    with Image.open(pictures[0]) as picture:  # photos are grey, and what is drawn is not
        assert sum(picture.convert("HSV").getchannel("S").histogram()[50:]) > 1000

    assert test(backbone=backbone)["metrics"] == result["metrics"]
    with pytest.raises(UserError, match="not trained on the backbone"):
        test(backbone="random")
    with pytest.raises(UserError, match=r"anchor_generator\.scales was \[4\], not \[8\]"):
        test(cfg_options={"model.rpn_head.anchor_generator.scales": [8]})
    with pytest.raises(UserError, match="not a detector"):
        evaluate("loco_quick_frozen", backbone)
