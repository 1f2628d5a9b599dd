"""The CUDA branches, on two emulated GPUs, and TF32 on real weights."""

import json
import subprocess

import pytest
import torch

from locodet import load_backbone
from locodet.data.images.decoding import read_rgb
from locodet.detection.fast.folded import fold_when_frozen
from locodet.results import read_result
from tests.detection.on_two_ranks import assert_equals_one_process
from tests.gpu.emulation import DeviceFault, Emulation, Tf32
from tests.support import ROOT, torchrun

RESNET_50 = "hf://timm/resnet50.a1_in1k"


@pytest.mark.usefixtures("local_only")
def test_pretraining_detection_and_the_doctor_on_two_gpus(scenes, backbone, tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")  # mmengine reads it
    command = [*torchrun("--nproc-per-node=2"), "-m", "tests.gpu.on_two_gpus"]
    done = subprocess.run(
        [*command, tmp_path, scenes, backbone],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=800,
    )
    assert done.returncode == 0, done.stderr[-9000:]

    assert_equals_one_process(tmp_path)
    for name in ("resnet", "vit", "tiles"):
        result = read_result(tmp_path / name)
        assert (result["hardware"]["gpu"], result["hardware"]["processes"]) == ("Emulated GPU", 2)
        assert result["training"]["warnings"] == []
    for name in ("linear", "pixels"):
        assert read_result(tmp_path / name)["hardware"]["gpu"] == "Emulated GPU"
    assert "GB on each GPU, which has 0 GB" in done.stderr
    findings = json.loads((tmp_path / "doctor/findings.json").read_text())
    assert all(finding["ok"] for finding in findings), findings
    assert {"SyncBN", "resuming", "float16"} <= {finding["subject"] for finding in findings}
    for rank in range(2):
        outcomes = json.loads((tmp_path / f"{rank}.json").read_text())
        assert "in _blurred" in outcomes["fault_in_pretraining"]
        assert "in _patches" in outcomes["fault_in_detection"]
        assert sum("DeviceFault" in outcome for outcome in outcomes.values()) == 2


@pytest.mark.parametrize(
    "fault",
    [
        lambda gpu, cpu: gpu + cpu,
        lambda gpu, cpu: (2 * gpu).numpy(),
        lambda gpu, cpu: cpu[gpu.long()],
        lambda gpu, cpu: torch.cat([gpu, cpu.to("cuda:1")]),
    ],
)
def test_the_emulation_refuses_what_cuda_refuses(fault):
    with Emulation():
        gpu, cpu = torch.zeros(2, device="cuda"), torch.ones(2)
        assert (gpu[cpu.long()] + cpu.sum()).cpu().numpy().tolist() == [2, 2]
        with pytest.raises(DeviceFault):
            fault(gpu, cpu)


@pytest.mark.usefixtures("hub")
def test_a_real_resnet_50_keeps_its_folded_norms_under_tf32(tiny_run, real_data, tmp_path):
    with Tf32():
        options = {"train_dataloader.dataset.indices": 2, "val_dataloader.dataset.indices": 2}
        result = tiny_run(tmp_path, options, backbone=RESNET_50, data_root=real_data / "facades")
    assert result["training"]["warnings"] == []

    photo = read_rgb(min((real_data / "facades/valid").glob("*.jpg"))).resize((128, 128))
    images = torch.tensor(list(photo.tobytes())).view(1, 128, 128, 3).permute(0, 3, 1, 2) / 255
    network = load_backbone(RESNET_50)
    exact = network(images)[-1]
    with Tf32():
        plain = network(images)[-1]
        fold_when_frozen(network, pytest.fail)
        folded = network(images)[-1]
    errors = [(found - exact).norm() / exact.norm() for found in (plain, folded)]
    assert errors[0] > 1e-3  # so the emulation bites
    assert errors[0] != errors[1] < 3 * errors[0]
