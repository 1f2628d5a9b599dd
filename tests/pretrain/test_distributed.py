"""These use gloo, or NCCL on a machine with two GPUs."""

import shutil
import subprocess

import pytest
import torch

from locodet.probes.loss_curves import read_log
from pretrain import UserError, load_recipe, train
from tests.pretrain import in_stages
from tests.pretrain.one_step import CASES, one_step
from tests.support import ROOT, TINY_RECIPE, assignments, load, signal_once_written, torchrun

pytestmark = pytest.mark.usefixtures("local_only")


def pretraining(data, out, **changes):
    options = assignments({**TINY_RECIPE, **changes})
    return [
        "-m",
        "locodet",
        "pretrain",
        "loco_quick",
        "--data",
        data,
        "--out",
        out,
        "--set",
        *options,
    ]


def run(*command):
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)


def losses(folder):
    return [record["loss"] for record in read_log(folder)]


def test_two_processes_equal_one_on_the_joined_batch(tmp_path):
    done = run(*torchrun("--nproc-per-node=2"), "-m", "tests.pretrain.one_step", tmp_path)
    assert done.returncode == 0, done.stderr
    first, second = load(tmp_path / "0.pth"), load(tmp_path / "1.pth")
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    alone = {case: one_step(case, "cpu") for case in CASES}
    torch.testing.assert_close(first, alone, rtol=1e-8, atol=1e-9)


def test_stages_on_two_processes_give_the_weights_of_one(tmp_path):
    done = run(*torchrun("--nproc-per-node=2"), "-m", "tests.pretrain.in_stages", tmp_path)
    assert done.returncode == 0, done.stderr
    for case in in_stages.CASES:
        alone = in_stages.three_steps(case, tmp_path / "alone.pth", torch.device("cpu"))
        found, expected = load(tmp_path / f"{case}.pth"), load(tmp_path / "alone.pth")
        torch.testing.assert_close(load(tmp_path / f"{case}.losses"), alone, rtol=1e-8, atol=0)
        for saved in (found, expected):
            saved["optimizer"] = saved["optimizer"]["state"]
        for part in ("encoder", "decoders", "optimizer"):
            torch.testing.assert_close(found[part], expected[part], rtol=1e-7, atol=1e-9)


def test_a_model_parallel_run_saves_on_sigterm_and_one_process_continues(scenes, tmp_path):
    job = pretraining(scenes / "train", tmp_path, epochs=30, model_parallel="1+3")
    signal_once_written(tmp_path / "last.pth", "SIGTERM", [*torchrun("--nproc-per-node=2"), *job])
    assert 2 <= load(tmp_path / "last.pth")["step"] == len(losses(tmp_path)) < 60
    recipe = {**TINY_RECIPE, "epochs": 30}
    with pytest.raises(UserError, match="This run has 1 process"):
        train(
            load_recipe("loco_quick", {**recipe, "model_parallel": "1+3"}), scenes, tmp_path / "x"
        )
    train(load_recipe("loco_quick", recipe), scenes / "train", tmp_path)
    assert [sorted(step) for step in losses(tmp_path)] == [["res3", "res4", "res5"]] * 60


def test_two_nodes_see_the_views_of_one_process_and_share_an_unreadable_file(scenes, tmp_path):
    images = shutil.copytree(scenes / "train", tmp_path / "images")
    (images / "train_00002.jpg").write_bytes(b"")
    launcher = torchrun("--nnodes=2", "--nproc-per-node=1")
    # The second node's folder stays unused: nodes need no shared file system for the output.
    commands = [
        [*launcher, f"--node-rank={node}", *pretraining(images, tmp_path / f"node{node}")]
        for node in (0, 1)
    ]
    with subprocess.Popen(commands[1], cwd=ROOT) as second:
        first = run(*commands[0])
        assert (first.returncode, second.wait(120)) == (0, 0), first.stderr

    assert first.stderr.count("train_00002.jpg") == 1
    assert not (tmp_path / "node1").exists()
    train(load_recipe("loco_quick", TINY_RECIPE), images, tmp_path / "alone")
    assert load(tmp_path / "node0/last.pth")["unreadable"] == [1]
    for found, expected in zip(
        *(losses(tmp_path / f)[:2] for f in ("node0", "alone")), strict=True
    ):
        assert found == pytest.approx(expected, rel=1e-2)


def test_sigterm_to_torchrun_saves_and_one_process_continues(scenes, tmp_path):
    command = [*torchrun("--nproc-per-node=2"), *pretraining(scenes / "train", tmp_path, epochs=30)]
    signal_once_written(tmp_path / "last.pth", "SIGTERM", command)
    assert 2 <= load(tmp_path / "last.pth")["step"] == len(losses(tmp_path)) < 60
    train(load_recipe("loco_quick", {**TINY_RECIPE, "epochs": 30}), scenes / "train", tmp_path)
    assert len(losses(tmp_path)) == 60


def test_a_fault_on_the_first_node_is_reported_by_both(tmp_path):
    launcher, job = torchrun("--nnodes=2"), pretraining(tmp_path, tmp_path / "out")
    command = [*launcher, "--node-rank=1", *job]
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True) as second:
        first = run(*launcher, "--node-rank=0", *job)
        second_err = second.communicate(timeout=120)[1]
    for status, err in ((first.returncode, first.stderr), (second.returncode, second_err)):
        assert status != 0
        assert "holds no images" in err
