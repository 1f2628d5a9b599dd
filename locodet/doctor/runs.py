"""A few steps of real runs: pretraining, detection, resuming and mixed precision.

On GPUs, the networks and images have the paper's size, so the times and memory are a real run's.
"""

import resource
import shutil
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import torch

import pretrain
from locodet.common.processes.distributed import on_first, processes
from locodet.common.tensor_files import load_tensors
from locodet.detection import train
from locodet.doctor.finding import Finding, within
from locodet.results.records.result import CHECKPOINT

# isort: split
from mmdet.registry import HOOKS
from mmengine.hooks import Hook
from mmengine.runner import Runner

_STEPS = 3  # of each of the two epochs
_IMAGES = 2  # on each process, as with the paper's batch on eight GPUs

# By type of device: a recipe and a protocol, with changes to each.
SIZES: dict[str, tuple[str, dict[str, Any], str, dict[str, Any]]] = {
    "cuda": ("loco_r50_100ep", {"workers": 2}, "loco_custom_frozen", {}),
    "cpu": ("loco_quick", {"image_size": 64}, "loco_quick_frozen", {}),
}


def training_images() -> int:
    return _STEPS * _IMAGES * processes()


@HOOKS.register_module()
class StepWatcher(Hook):
    """Notes each step's loss and time, and copies the first epoch's checkpoint to ``halfway``."""

    losses: ClassVar[dict[int, float]] = {}
    seconds: ClassVar[list[float]] = []
    peaks: ClassVar[list[float]] = []  # by step, since mmengine's logger resets a GPU's

    def __init__(self, halfway: str) -> None:
        self._halfway, self._started = Path(halfway), 0.0
        self.losses.clear()
        self.seconds.clear()
        self.peaks.clear()

    def before_train_iter(self, runner: Runner, *args: Any, **kwargs: Any) -> None:
        if runner.iter == _STEPS and runner.rank == 0 and not self._halfway.exists():
            self._halfway.mkdir()
            shutil.copy(Path(runner.work_dir, CHECKPOINT), self._halfway)
        self._started = time.perf_counter()

    def after_train_iter(self, runner: Runner, *args: Any, outputs: Any, **kwargs: Any) -> None:
        self.losses[runner.iter] = outputs["loss"].item()  # this waits for the GPU
        self.seconds.append(time.perf_counter() - self._started)
        self.peaks.append(_peak_gigabytes())


def short_runs(scenes: Path, folder: Path, device: torch.device) -> Iterator[Finding]:
    recipe_name, recipe_changes, protocol, protocol_changes = SIZES[device.type]
    batch = _IMAGES * processes()
    short = {"batch_size": 3 * batch, "epochs": 2, "warmup_epochs": 1, **recipe_changes}
    # At a real rate, the weights would outrun their BN statistics, and overflow float16.
    recipe = pretrain.load_recipe(recipe_name, {**short, "learning_rate": 1e-4})
    backbone = pretrain.train(recipe, scenes / "train", folder / "pretraining")
    yield Finding("pretraining", True, f"two steps of {recipe_name} have finite losses and weights")

    def run(name: str, precision: str = "float32") -> dict[int, float]:
        options = {
            "train_dataloader.batch_size": batch,
            "train_cfg.max_epochs": 2,
            "precision": precision,
            "custom_hooks": [dict(type="StepWatcher", halfway=str(folder / "resumed"))],
            **protocol_changes,
        }
        paths: dict[str, Any] = {"backbone": backbone, "data_root": scenes}
        record = train(protocol, **paths, work_dir=folder / name, resume=True, cfg_options=options)
        fallbacks.extend(record["training"]["warnings"] if record else [])
        return dict(StepWatcher.losses)

    fallbacks: list[str] = []
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
    whole = run("whole")
    seconds = statistics.median(StepWatcher.seconds[1:])
    cost = f"{seconds:.2f} s a step, and a peak of {max(StepWatcher.peaks):.1f} GB on each process"
    detail = f"{protocol}, {_IMAGES} images a process: {cost}. {' '.join(fallbacks)}"
    yield Finding("detection", not fallbacks, detail.strip())

    resumed = run("resumed")
    if device.type == "cpu":
        same = on_first(lambda: _have_equal_weights(folder / "whole", folder / "resumed"))
        outcome = "equal" if same else "differ from"
        ok = same and min(resumed) == _STEPS
        yield Finding("resuming", ok, f"the final weights {outcome} an unbroken run's")
    else:  # a GPU's backward pass is not deterministic
        error = abs(resumed[min(resumed)] / whole[_STEPS] - 1)
        yield within("resuming", "the next loss, against an unbroken run's", error, 2e-2)

    for precision in _half_precisions(device):
        error = abs(run(precision, precision)[0] / whole[0] - 1)
        yield within(precision, "the first loss, against float32's", error, 0.2)


def _half_precisions(device: torch.device) -> list[str]:
    if device.type == "cpu":
        return ["bfloat16"]
    has_bfloat16 = torch.cuda.is_bf16_supported(including_emulation=False)
    return ["float16", "bfloat16"] if has_bfloat16 else ["float16"]


def _have_equal_weights(*folders: Path) -> bool:
    a, b = (load_tensors(folder / CHECKPOINT)["state_dict"] for folder in folders)
    return all(torch.equal(a[key], b[key]) for key in a)


def _peak_gigabytes() -> float:
    """Of a GPU's tensors, or else of the process's resident memory."""
    if torch.cuda.is_available():
        return torch.cuda.max_memory_allocated() / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
