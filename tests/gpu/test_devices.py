"""GPUs that are there but cannot be used. The driver's answers are substitutes."""

import os

import pytest
import torch

import pretrain
from locodet import UserError
from locodet.cli import main
from locodet.common.processes import devices
from locodet.common.processes.devices import gpu_count, select_device
from locodet.sweep import run_sweep
from pretrain.cost import peak_activation_bytes


@pytest.fixture
def old_driver(monkeypatch):
    """NVML counts the GPUs, and CUDA cannot start."""
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(
        torch.cuda, "device_count", lambda: 0 if os.environ.get("CUDA_VISIBLE_DEVICES") == "" else 8
    )


@pytest.mark.usefixtures("old_driver")
def test_an_old_driver_stops_every_kind_of_run(tiny_run, checkpoint, scenes, tmp_path, capsys):
    recipe = pretrain.load_recipe("loco_quick")
    for start in (
        lambda: tiny_run(tmp_path),
        lambda: tiny_run(tmp_path, processes=2),
        lambda: pretrain.train(recipe, scenes, tmp_path),
        lambda: pretrain.probe(checkpoint, scenes),
        lambda: run_sweep("small", out=tmp_path),
    ):
        with pytest.raises(UserError, match=r"CUDA 13\.0, cannot use them.*pip install.*hide"):
            start()
    assert not list(tmp_path.iterdir())
    assert main(["doctor"]) == 1
    assert "FAIL device" in capsys.readouterr().out


@pytest.mark.usefixtures("old_driver")
def test_hiding_the_gpus_asks_for_cpus(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert select_device().type == "cpu"


def test_a_pytorch_without_cuda_beside_gpus_is_noticed(tmp_path, monkeypatch):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: Tesla V100 (UUID: GPU-1)'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(torch.version, "cuda", None)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "GPU-1")
    with pytest.raises(UserError, match="built without CUDA"):
        gpu_count()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "-1")
    assert gpu_count() == 0


def test_a_gpu_that_the_build_has_no_kernels_for_is_noticed(monkeypatch):
    def fail(device):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    answers = {"is_available": lambda: True, "device_count": lambda: 1, "current_device": lambda: 0}
    for name, answer in {**answers, "set_device": fail}.items():
        monkeypatch.setattr(torch.cuda, name, answer)
    with pytest.raises(UserError, match=r"no kernel image.*V100"):
        select_device()


@pytest.mark.parametrize(("method", "measured"), [("simclr", 10.45), ("gim", 5.48), ("loco", 8.97)])
def test_the_estimate_of_memory_is_near_the_measured_peak(method, measured):
    """The peaks are those of docs/performance.md, for 128 views."""
    recipe = pretrain.load_recipe(f"{method}_r50_800ep")
    assert 128 * peak_activation_bytes(recipe) / 1e9 == pytest.approx(measured, rel=0.15)


@pytest.mark.parametrize(
    ("precision", "flags", "warns"),
    [
        ("bfloat16", "avx2 avx512f", True),
        ("bfloat16", "avx512f avx512_bf16", False),
        ("float32", "avx2", False),
    ],
)
def test_bfloat16_on_a_cpu_without_it_is_warned_of(
    precision, flags, warns, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(devices, "gpu_count", lambda: 0)
    (cpuinfo := tmp_path / "cpuinfo").write_text(f"flags\t: {flags}\n")
    devices.warn_of_slow_precision(precision, cpuinfo)
    assert ("no bfloat16 instructions" in capsys.readouterr().err) == warns
