import sys

import pytest
import torch
from mmengine import Config
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from locodet import UserError
from locodet.compat.options import parse_option
from locodet.results import read_result
from tests.support import load, loco


def test_a_checkpoint_opens_safely_and_its_config_text_is_not_run(tiny_run, finished_run, tmp_path):
    checkpoint = load(finished_run / "last.pth")
    checkpoint["meta"]["config"] = f"open({str(tmp_path / 'ran')!r}, 'w').close()"
    torch.save(checkpoint, tmp_path / "last.pth")
    assert tiny_run(tmp_path, resume=True)["training"]["resumed"]
    assert not (tmp_path / "ran").exists()


def test_runs_in_one_process_keep_their_own_logs_and_a_quiet_console(tiny_run, tmp_path, capfd):
    for name in ("a", "b"):
        tiny_run(tmp_path / name, backbone="random")
    for name in ("a", "b"):
        [log] = (tmp_path / name).glob("*/*.log")
        assert log.read_text().count("Epoch(val)") == 1
        assert list((tmp_path / name).glob("*/vis_data/scalars.json"))
    out, err = capfd.readouterr()
    assert out == ""
    assert "mmengine" not in err


def test_spawned_workers_get_the_operators(scenes, tmp_path):
    options = [
        "train_cfg.max_epochs=1",
        "train_dataloader.num_workers=1",
        "train_dataloader.multiprocessing_context=spawn",
    ]
    arguments = ["--backbone", "random", "--data-root", scenes, "--work-dir", tmp_path]
    done = loco("train", "loco_quick_frozen", *arguments, "--cfg-options", *options)
    assert done.returncode == 0, done.stderr


def test_option_values():
    assert parse_option("my data/a.json") == "my data/a.json"
    assert parse_option("[(1, 2), None, true, 1e-3]") == [(1, 2), None, True, 0.001]
    with pytest.raises(UserError, match="brackets"):
        parse_option("[1,(2]")


def test_missing_libgl_names_the_fix(tmp_path):
    (tmp_path / "cv2.py").write_text("raise ImportError('libGL.so.1: cannot open shared object')")
    done = loco("doctor", PYTHONPATH=str(tmp_path))
    assert done.returncode == 1
    assert "libGL" in done.stdout
    assert "opencv-python-headless" in done.stdout


def test_tensorboard_gets_the_losses_and_scores_and_changes_no_run(
    tiny_run, finished_run, tmp_path
):
    record = tiny_run(tmp_path, tensorboard=True)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert events.Scalars("loss")[-1].step == record["training"]["steps"]
    assert events.Scalars("coco/mask_ap")[-1].value == pytest.approx(record["metrics"]["mask_ap"])
    assert record["fingerprint"] == read_result(finished_run)["fingerprint"]
    assert "ensorboard" not in (tmp_path / "resolved_config.py").read_text().replace(
        str(tmp_path), ""
    )


def test_another_tracker_is_no_departure_and_a_missing_one_is_named(
    tiny_run, tmp_path, monkeypatch
):
    record = tiny_run(tmp_path / "a", trackers("TensorboardVisBackend"))
    assert list((tmp_path / "a").glob("*/vis_data/events.*"))
    assert not any("vis" in item["setting"] for item in record["departures"])
    monkeypatch.setitem(sys.modules, "wandb", None)
    with pytest.raises(UserError, match="pip install wandb"):
        tiny_run(tmp_path / "b", trackers("WandbVisBackend"))


def trackers(kind):
    return {"visualizer.vis_backends": [{"type": "LocalVisBackend"}, {"type": kind}]}


def test_a_configs_text_follows_its_values():
    cfg = Config({"a": {"b": 1}})
    assert cfg.pretty_text == cfg.pretty_text == "a = dict(b=1)\n"
    cfg.a.b = 2
    assert cfg.pretty_text == "a = dict(b=2)\n"
