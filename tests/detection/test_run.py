import copy
import hashlib
import json
import shutil

import pytest
import torch
from mmdet.registry import HOOKS
from mmengine.hooks import Hook

from locodet import UserError
from locodet.backbones.resnet import ResNet
from locodet.common.backbone_request import BackboneRequest
from locodet.common.folders import claimed
from locodet.data.images.decoding import read_rgb
from locodet.detection import train
from locodet.detection.config import load_config
from locodet.detection.run import Detection
from locodet.results import read_result
from locodet.results.records.result import read_run
from locodet.runs.life import prepare
from locodet.runs.request import RunRequest
from tests.support import LOCO, ROOT, TINY_RUN, assignments, edit_json, load, signal_once_written

SEEN = []
OWN_DATA = {
    "train_dataloader.dataset.ann_file": "annotations/instances_train.json",
    "train_dataloader.dataset.data_prefix.img": "train",
    "val_dataloader.dataset.ann_file": "annotations/instances_val.json",
    "val_dataloader.dataset.data_prefix.img": "val",
}


@HOOKS.register_module()
class WatchFirstValidationImage(Hook):
    def before_val_epoch(self, runner):
        SEEN.clear()
        runner.model.backbone.register_forward_hook(lambda _, x, y: SEEN.append((x[0], y)))


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def test_the_run_folder_and_its_record(finished_run, backbone, scenes):
    files = {path.name for path in finished_run.iterdir() if path.is_file()} - {".lock"}
    predictions = {"predictions.bbox.json", "predictions.segm.json"}
    assert files == {
        "resolved_config.py",
        "last.pth",
        "evaluated.json",
        "result.json",
        *predictions,
    }
    result = json.loads((finished_run / "result.json").read_text())
    labels = ("format_version", "method", "arch", "pretrain_epochs", "protocol", "dataset", "split")
    expected = [1, "loco", "resnet18-w8", 2, "loco_quick_frozen", "scenes", "full"]
    assert [result[key] for key in labels] == expected
    assert (result["task"], result["tuned"]) == ("masks", False)
    assert result["backbone"]["sha256"] == sha256(backbone)
    for role, described in result["annotations"].items():
        assert described["sha256"] == sha256(scenes / f"annotations/instances_{role}.json")
    assert {item["setting"] for item in result["departures"]} == set(TINY_RUN)
    assert (result["training"]["steps"], result["training"]["images_evaluated"]) == (4, 3)
    assert result["versions"]["mmdet"].startswith("3.3")


def test_preparing_a_run_changes_none_of_its_arguments(scenes, tmp_path):
    options = {"split.size": 4, **OWN_DATA}
    asked = dict(protocol="loco_coco_1k_finetune", data_root=str(scenes), split_seed=1)
    detection = Detection(RunRequest(evaluation="detect", options=options, **asked))
    backbone = detection.open_backbone(BackboneRequest("random:resnet18-w4"), 0)
    data = copy.deepcopy(detection.data)
    other = detection.open_backbone(BackboneRequest("random:resnet18-w8"), 1)

    run = prepare(detection, backbone, 0, str(tmp_path / "run"))
    prepare(detection, other, 1, str(tmp_path / "other"))

    assert prepare(detection, backbone, 0, str(tmp_path / "run")) == run
    assert (detection.data, options) == (data, {"split.size": 4, **OWN_DATA})
    assert (run.setup.config["model"]["backbone"]["frozen_stages"], run.record.tuned) == (-1, True)
    assert (run.backbone_file.name, *run.setup.files) == ("random_backbone.pth", "n4_seed1.json")
    assert not (tmp_path / "run").exists()


def test_the_detector_sees_the_features_that_pretraining_would(
    tiny_run, checkpoint, scenes, tmp_path
):
    """From the image file onwards, so channel order and normalisation are covered."""
    options = {
        "custom_hooks": [dict(type="WatchFirstValidationImage")],
        "val_dataloader.dataset.pipeline.1.scale": (384, 256),
    }
    tiny_run(tmp_path, options)
    image = read_rgb(scenes / "val/val_00001.jpg")
    pixels = torch.tensor(list(image.tobytes())).view(1, 256, 384, 3).permute(0, 3, 1, 2) / 255
    encoder = ResNet(18, 8).build_encoder().eval()
    encoder.load_state_dict(load(checkpoint)["encoder"])
    seen_input, seen_features = SEEN[0]
    torch.testing.assert_close(seen_input, pixels, rtol=0, atol=2 / 255)  # two JPEG decoders
    for seen, expected in zip(seen_features, encoder(seen_input), strict=True):
        assert (seen - expected).norm() < 1e-5 * expected.norm()  # folded norms round differently


def test_one_seed_gives_one_detector_and_another_seed_another(tiny_run, tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        result = tiny_run(tmp_path / name, backbone="random", seed=seed)
    assert (result["method"], result["pretrain_epochs"], result["seed"]) == ("random", 0, 2)
    a, b, c = (load(tmp_path / name / "last.pth")["state_dict"] for name in "abc")
    torch.testing.assert_close(a, b, rtol=0, atol=0)
    assert not torch.equal(a["backbone.conv1.weight"], c["backbone.conv1.weight"])
    assert a["backbone.layer1.0.bn2.weight"].all()  # no residual block is switched off


def test_a_killed_run_resumes(tiny_run, scenes, backbone, tmp_path):
    longer = {"train_cfg.max_epochs": 4}
    arguments = ["--backbone", backbone, "--data-root", scenes, "--work-dir", tmp_path]
    arguments += ["--cfg-options", *assignments({**TINY_RUN, **longer})]
    signal_once_written(
        tmp_path / "last.pth", "SIGKILL", [*LOCO, "train", "loco_quick_frozen", *arguments]
    )
    assert load(tmp_path / "last.pth")["meta"]["epoch"] < 4
    with pytest.raises(UserError, match=r"unfinished run\. Pass --resume"):
        tiny_run(tmp_path, longer)
    with pytest.raises(UserError, match="another config"):
        tiny_run(tmp_path, {"train_cfg.max_epochs": 5}, resume=True)

    result = tiny_run(tmp_path, longer, resume=True)

    unbroken = tiny_run(tmp_path / "whole", longer)
    assert (result["training"]["steps"], result["training"]["resumed"]) == (16, True)
    assert result["departures"] == unbroken["departures"]
    assert "last.pth" not in (tmp_path / "resolved_config.py").read_text()
    a, b = (load(folder / "last.pth") for folder in (tmp_path, tmp_path / "whole"))
    assert a["param_schedulers"] == b["param_schedulers"]
    torch.testing.assert_close(a["state_dict"], b["state_dict"], rtol=0, atol=0)


def test_a_run_killed_in_its_evaluation_gives_the_same_result(
    tiny_run, finished_run, tmp_path, capfd
):
    shutil.copy(finished_run / "last.pth", tmp_path)
    tiny_run(tmp_path, resume=True)
    assert capfd.readouterr().out == ""
    for name in ("predictions.bbox.json", "predictions.segm.json"):
        found = json.loads((tmp_path / name).read_text())
        assert found
        assert found == json.loads((finished_run / name).read_text())


def test_a_finished_run_is_never_overwritten(tiny_run, finished_run):
    before = read_result(finished_run)
    with pytest.raises(UserError, match="finished run"):
        tiny_run(finished_run)
    with pytest.raises(UserError, match="another config, seed"):
        tiny_run(finished_run, seed=5, resume=True)
    assert tiny_run(finished_run, resume=True) == before == read_result(finished_run)


def test_the_resolved_config_repeats_the_run(finished_run, tmp_path):
    result = train(finished_run / "resolved_config.py", work_dir=tmp_path)
    before = read_result(finished_run)
    for key in ("fingerprint", "departures", "metrics"):
        assert result[key] == before[key]


def test_changes_in_a_users_own_config_are_departures(tiny_run, tmp_path):
    config = tmp_path / "mine.py"
    config.write_text(
        f"_base_ = {str(ROOT / 'det_configs/loco_quick_frozen.py')!r}\n"
        "optim_wrapper = dict(clip_grad=dict(max_norm=5))\n"
        "default_hooks = dict(logger=dict(interval=1))\n"
    )
    result = tiny_run(tmp_path / "run", config=config)
    extra = [item for item in result["departures"] if item["setting"] not in TINY_RUN]
    assert extra == [{"setting": "optim_wrapper.clip_grad.max_norm", "protocol": None, "run": 5}]


def test_an_edit_to_a_bundled_config_is_a_departure(tiny_run, tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "det_configs", tmp_path / "det_configs")
    file = folder / "_base_/mask_rcnn_syncbn.py"
    file.write_text(file.read_text().replace("score_thr=0.05", "score_thr=0.2"))
    edited = {"loco_quick_frozen": folder / "loco_quick_frozen.py"}
    monkeypatch.setattr("locodet.detection.config.bundled_configs", lambda: edited)
    departure = {"setting": "model.test_cfg.rcnn.score_thr", "protocol": 0.05, "run": 0.2}
    assert departure in tiny_run(tmp_path / "run")["departures"]


@pytest.mark.parametrize(
    "line",
    [
        "model = dict(backbone=dict(style='caffe'))",
        "train_dataloader = dict(dataset=dict(metainfo=dict(classes=('disc',))))",
        "val_dataloader = dict(dataset=dict(data_root='elsewhere'))",
    ],
)
def test_a_users_config_is_not_overridden_silently(tiny_run, tmp_path, line):
    config = tmp_path / "mine.py"
    config.write_text(f"_base_ = {str(ROOT / 'det_configs/loco_quick_frozen.py')!r}\n{line}\n")
    with pytest.raises(UserError, match="conflicts with"):
        tiny_run(tmp_path / "run", config=config)


def test_other_validation_data_are_a_departure_and_another_run(
    tiny_run, finished_run, scenes, tmp_path
):
    fog = shutil.copytree(scenes / "val", tmp_path / "fog")
    read_rgb(fog / "val_00001.jpg").point(lambda v: 128 + v // 2).save(fog / "val_00001.jpg")
    options = {"val_dataloader.dataset.data_prefix.img": str(fog)}
    with pytest.raises(UserError, match="another config, seed, backbone or data"):
        tiny_run(finished_run, options, resume=True)
    file = shutil.copy(scenes / "annotations/instances_val.json", tmp_path / "test.json")
    result = tiny_run(tmp_path / "run", {**options, "val_dataloader.dataset.ann_file": str(file)})
    found = {item["setting"]: item["run"] for item in result["departures"]}
    assert (found["val_file"], found["val_image_folder"]) == (str(file), str(fog))


def test_a_damaged_training_image_is_named(tiny_run, scenes, tmp_path):
    root = shutil.copytree(scenes, tmp_path / "copy")
    image = root / "train/train_00004.jpg"
    image.write_bytes(image.read_bytes()[:700])
    with pytest.raises(UserError, match=r"train_00004\.jpg"):
        tiny_run(tmp_path / "run", data_root=root)


def test_two_runs_cannot_share_a_folder(tiny_run, tmp_path):
    with claimed(tmp_path), pytest.raises(UserError, match="Another process"):
        tiny_run(tmp_path)


def test_another_training_file_names_the_split(tiny_run, scenes, tmp_path):
    file = shutil.copy(scenes / "annotations/instances_train.json", tmp_path / "n8_seed1.json")
    edit_json(file, lambda content: content["categories"].reverse())
    result = tiny_run(tmp_path / "run", {"train_dataloader.dataset.ann_file": str(file)})
    assert (result["split"], result["classes"]) == ("n8_seed1", ["disc", "triangle", "star"])


def test_finding_nothing_scores_0_with_a_warning(tiny_run, tmp_path, capfd):
    result = tiny_run(tmp_path, {"model.test_cfg.rcnn.score_thr": 1.0})
    assert result["metrics"]["bbox_ap"] == result["metrics"]["mask_ap"] == 0
    assert "found nothing" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model.backbone.depth": 50}, "depth=50 conflicts with 18"),
        ({"model.data_preprocessor.std": [1, 1, 1]}, "conflicts"),
        ({"train_cfg.max_epoch": 1}, "max_epoch"),
        ({"optim_wrapper.optimizer.lrr": 1}, "lrr"),
        ({"param_scheduler.0.start": 1}, "'start'"),
        ({"model.neck.out_chanels": 1}, "out_chanels"),
        ({"train_cfg.max_epochs": 0}, "no training steps"),
    ],
)
def test_options_that_cannot_hold_are_refused(tiny_run, tmp_path, options, message):
    with pytest.raises(UserError, match=message):
        tiny_run(tmp_path, options)


def test_a_record_says_that_an_option_tuned_the_backbone(tiny_run, tmp_path):
    assert tiny_run(tmp_path, {"model.backbone.frozen_stages": 2})["tuned"] is True
    edit_json(tmp_path / "result.json", lambda record: record.update(tuned=False))  # as released
    assert read_run(tmp_path / "result.json").condition.tuned


def test_a_class_named_like_a_variable_stays_text_in_the_config(tiny_run, scenes, tmp_path):
    root, name = shutil.copytree(scenes, tmp_path / "data"), "{{ fileDirname }} {{{$HOME:}}}"
    for file in root.glob("annotations/*.json"):
        edit_json(file, lambda content: content["categories"][0].update(name=name))
    tiny_run(tmp_path / "run", data_root=root)
    cfg = load_config(tmp_path / "run/resolved_config.py")
    assert cfg.train_dataloader.dataset.metainfo.classes[0] == name


def test_mmengine_does_not_choose_apples_gpu(tiny_run, tmp_path, monkeypatch):
    monkeypatch.setattr("mmengine.device.utils.DEVICE", "mps")  # as it finds on a recent Mac
    assert tiny_run(tmp_path)["metrics"]["bbox_ap"] is not None
