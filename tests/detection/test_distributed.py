"""These use gloo, or NCCL on a machine with two GPUs."""

import json
import os
import subprocess
import time

import pytest
import torch

from locodet.detection import evaluate
from locodet.results import read_result
from tests.detection.on_two_ranks import assert_equals_one_process
from tests.support import ROOT, TINY_RUN, assignments, free_port, load, torchrun

pytestmark = pytest.mark.usefixtures("local_only")


def start(*command, cwd, **env):
    return subprocess.Popen(
        list(map(str, command)),
        cwd=cwd,
        env={**os.environ, **env},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process):
    try:
        output = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    return process.returncode, output


@pytest.fixture
def inputs(scenes, backbone, tmp_path):
    def inputs(**options):
        paths = ["--backbone", backbone, "--data-root", scenes, "--work-dir", tmp_path / "my run"]
        return [*paths, "--cfg-options", *assignments({**TINY_RUN, **options})]

    return inputs


def with_fault(folder, fault):
    (folder / "faulty.py").write_text(
        f"_base_ = {str(ROOT / 'det_configs/loco_quick_frozen.py')!r}\n"
        "custom_imports = dict(imports=['tests.detection.faults'])\n"
        f"custom_hooks = [dict(type='OnSecondRank', fault={fault!r})]\n"
    )
    return folder / "faulty.py"


def test_syncbn_on_unequal_and_empty_batches_equals_bn_on_the_joined_batch(tmp_path):
    script = ["-m", "tests.detection.on_two_ranks", tmp_path]
    status, output = finish(start(*torchrun("--nproc-per-node=2"), *script, cwd=ROOT))
    assert status == 0, output
    assert_equals_one_process(tmp_path)


def test_two_processes_of_which_one_has_no_positive_roi(inputs, tmp_path, scenes):
    config, run = with_fault(tmp_path, "no objects"), tmp_path / "my run"
    options = {"auto_scale_lr.enable": True}
    if torch.cuda.device_count() > 1:  # torch's SyncBN then has two types to mix up
        options["precision"] = "bfloat16"
    command = [ROOT / "tools/dist_train.sh", config, 2, *inputs(**options)]
    status, output = finish(start(*command, cwd=tmp_path))
    assert status == 0, output
    assert output.count("Box AP") == 1
    training = read_result(run)["training"]
    assert [training[key] for key in ("processes", "batch_size", "steps")] == [2, 2, 4]
    torch.testing.assert_close(load(run / "0.pth"), load(run / "1.pth"), rtol=0, atol=0)
    assert load(run / "last.pth")["optimizer"]["param_groups"][0]["initial_lr"] == 0.003

    # Two processes do not divide three images.
    alone = evaluate(config, run / "last.pth", data_root=scenes, cfg_options=TINY_RUN)
    assert (alone["metrics"], alone["image_ids"]) == (read_result(run)["metrics"], [1, 2, 3])
    for name in ("predictions.bbox.json", "predictions.segm.json"):
        found, expected = (json.loads((f / name).read_text()) for f in (run, run / "test"))
        assert found
        assert [item["image_id"] for item in found] == [item["image_id"] for item in expected]
        scores = [item["score"] for item in expected]
        assert [item["score"] for item in found] == pytest.approx(scores, abs=1e-5)


def test_two_nodes_train_and_two_jobs_share_a_machine(inputs, tmp_path, finished_run):
    command = [ROOT / "tools/dist_train.sh", "loco_quick_frozen", 1, *inputs()]
    cluster = {"NNODES": "2", "MASTER_ADDR": "127.0.0.1", "PORT": str(free_port())}
    nodes = [start(*command, cwd=tmp_path, NODE_RANK=node, **cluster) for node in "10"]
    for status, output in [finish(node) for node in nodes]:
        assert status == 0, output
    assert read_result(tmp_path / "my run")["hardware"]["processes"] == 2

    test = [
        ROOT / "tools/dist_test.sh",
        finished_run / "resolved_config.py",
        finished_run / "last.pth",
    ]
    jobs = [start(*test, count, "--work-dir", count, cwd=tmp_path) for count in "12"]
    for count, (status, output) in zip("12", [finish(job) for job in jobs], strict=True):
        assert status == 0, output
        record = json.loads((tmp_path / count / "test/evaluation.json").read_text())
        assert record["metrics"] == pytest.approx(read_result(finished_run)["metrics"], abs=1e-6)


def test_a_dead_rank_ends_the_job_and_your_own_torchrun_resumes_it(inputs, tmp_path):
    config, arguments = with_fault(tmp_path, "death"), inputs(**{"train_cfg.max_epochs": 2})
    status, output = finish(
        start(ROOT / "tools/dist_train.sh", config, 2, *arguments, cwd=tmp_path)
    )
    assert status == 1
    assert "so the job was stopped" in output
    assert not (tmp_path / "my run/result.json").exists()

    command = [*torchrun("--nproc-per-node=2"), ROOT / "tools/train.py", config, *arguments]
    command += ["--launcher", "pytorch"]
    status, output = finish(start(*command, "--resume", cwd=ROOT, PYTHONPATH=str(ROOT), SPARE="1"))
    assert status == 0, output
    training = read_result(tmp_path / "my run")["training"]
    assert (training["steps"], training["resumed"]) == (8, True)


def test_a_killed_launcher_takes_its_processes_along(inputs, tmp_path):
    arguments = inputs(**{"train_cfg.max_epochs": 10000})
    launcher = start(ROOT / "tools/dist_train.sh", "loco_quick_frozen", 2, *arguments, cwd=tmp_path)
    while not (tmp_path / "my run/last.pth").exists() and launcher.poll() is None:
        time.sleep(0.05)
    launcher.kill()
    status, output = finish(launcher)  # the pipe closes when the last process has ended
    assert status == -9, output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--backbone", "absent.pth"], "no backbone file"), (["--backbone", "random"], "--data-root")],
)
def test_what_is_missing_is_reported_once_before_any_process_starts(tmp_path, arguments, message):
    command = [ROOT / "tools/dist_train.sh", "det_configs/loco_coco_frozen.py", 8, *arguments]
    status, output = finish(start(*command, cwd=tmp_path, CUDA_VISIBLE_DEVICES=""))
    assert (status, len(output.splitlines())) == (2, 1), output
    assert message in output
    assert not list(tmp_path.iterdir())
