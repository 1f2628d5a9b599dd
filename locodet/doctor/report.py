"""Trying each part of the stack, naming the fix for what fails, and writing a bug report's file."""

import importlib
import os
import platform
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from locodet.common.errors import RunError, UserError, counted
from locodet.common.files import StrPath
from locodet.common.json_files import read_json, write_json
from locodet.common.ownership import format_marker, require_replaceable
from locodet.common.processes.environment import hardware, installed_version, versions
from locodet.doctor.finding import Finding

_DEFAULT_FILE = "loco-doctor.json"
_VARIABLES = ("CUDA_", "NCCL_", "OMP_", "PYTORCH_", "TORCH_")  # no others, which may hold secrets


def run_doctor(train: bool, processes: int | None, out: StrPath | None) -> bool:
    """Print each finding as it comes, and return whether all are good."""
    path = Path(out or _DEFAULT_FILE).expanduser()
    if train or out:
        require_replaceable(path, format_marker("loco-doctor"))
    findings, log = diagnose(), ""
    for finding in findings:
        finding.show()
    if train and all(finding.ok for finding in findings):
        with tempfile.TemporaryDirectory() as folder:
            findings += _try_training(processes, Path(folder))
            log = "".join(file.read_text("utf-8") for file in sorted(Path(folder).glob("*.log")))
    if train or out:
        report = {
            "format": "loco-doctor",
            "platform": platform.platform(),
            "variables": {k: v for k, v in os.environ.items() if k.startswith(_VARIABLES)},
            "processes": processes or 1,
            "findings": list(map(asdict, findings)),
            "log": log.splitlines(),
        }
        write_json(path, report, indent=2)
        print(f"Wrote {path}, which you can attach to a bug report.")
    return all(finding.ok for finding in findings)


def _try_training(processes: int | None, folder: Path) -> list[Finding]:
    from locodet.common.processes.distributed import require_single_process
    from locodet.common.processes.launch import open_cluster, start_processes
    from locodet.doctor import trial

    require_single_process("`loco doctor`, which starts its own,")
    failures = []
    if processes in (None, 1):
        trial.run_checks(folder)
    else:
        with open_cluster(processes) as cluster:
            if cluster.nodes > 1:
                raise UserError("`loco doctor` checks one node. Unset NNODES, and run it on each.")
            try:
                start_processes([trial.__name__, str(folder)], cluster, folder)
            except (UserError, RunError) as error:
                failures.append(Finding("processes", False, str(error)))
                failures[0].show()
    path = folder / trial.FINDINGS
    return [Finding(**item) for item in (read_json(path) if path.exists() else [])] + failures


def diagnose() -> list[Finding]:
    """Run the checks in order, up to the first failure, since each needs those before it."""
    findings = [Finding(name, True, found) for name, found in versions().items() if found]
    reinstall = "Reinstall locodet in a new virtual environment."
    checks: list[tuple[str, Callable[[], str], str]] = [
        ("device", _device, "Install the PyTorch build for this machine and its driver."),
        ("kernels", _kernels, "Install torch and torchvision together, in one pip command."),
        ("operators", _operators, reinstall),
        ("detector", _detector, reinstall),
    ]
    for subject, check, fix in checks:
        try:
            findings.append(Finding(subject, True, check()))
        except Exception as error:  # a broken installation can raise anything
            known = isinstance(error, UserError)
            detail = str(error) if known else f"{type(error).__name__}: {error}. {fix}"
            return [*findings, Finding(subject, False, detail)]
    return findings


def _device() -> str:
    import torch

    from locodet.common.processes.devices import select_device

    select_device()
    found = hardware()
    if found["gpu"]:
        return f"{torch.cuda.device_count()} x {found['gpu']}, CUDA {torch.version.cuda}"
    reason = "no GPU is visible" if torch.version.cuda else "this PyTorch is built without CUDA"
    return f"{found['cpu']}, {counted(torch.get_num_threads(), 'thread')} ({reason})"


def _kernels() -> str:
    import torch
    from torchvision.ops import nms

    from locodet.common.processes.devices import local_device

    device = local_device().type
    boxes = torch.tensor([[0.0, 0, 9, 9], [0, 0, 9, 8]], device=device)
    if nms(boxes, boxes[:, 3], 0.5).tolist() != [0]:
        raise RuntimeError("NMS gave a wrong answer")
    return f"torchvision's run on {device}"


def _operators() -> str:
    with warnings.catch_warnings(record=True) as caught:
        has_others = importlib.import_module("locodet.compat").HAS_COMPILED_OPERATORS
    notes = [str(item.message) for item in caught if "compiled operators" in str(item.message)]
    compiled, lite = installed_version("mmcv"), installed_version("mmcv-lite")
    if compiled and lite and compiled != lite:
        raise UserError(
            f"mmcv {compiled} and mmcv-lite {lite} share one folder. Uninstall both, then install "
            f"one of them at version {lite}."
        )
    others = ", and the others from mmcv" if has_others else ""
    return " ".join([f"NMS and RoIAlign come from torchvision{others}.", *notes])


def _detector() -> str:
    import torch

    from locodet.detection.config import bundled_configs, load_config  # isort: skip
    from mmdet.registry import MODELS  # isort: skip
    from mmengine.model import revert_sync_batchnorm
    from mmengine.registry import DefaultScope

    from locodet.common.processes.devices import local_device

    device = local_device().type
    cfg = load_config(bundled_configs()["loco_quick_frozen"])
    with DefaultScope.overwrite_default_scope("mmdet"):
        model = revert_sync_batchnorm(MODELS.build(cfg.model)).to(device)
    features = model.extract_feat(torch.rand(2, 3, 64, 64, device=device))
    rois = torch.tensor([[0.0, 4, 4, 40, 40]], device=device)
    model.roi_head.bbox_roi_extractor(features[:4], rois).sum().backward()
    return (
        f"Mask R-CNN builds, and RoIAlign runs both ways. Configs: {', '.join(bundled_configs())}"
    )
