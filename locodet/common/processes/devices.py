"""Which device a process computes on. A job never trains on CPUs beside GPUs that it could see."""

import functools
import os
import subprocess
import time
import warnings
from pathlib import Path

import torch

from locodet.common.errors import UserError
from locodet.common.progress import say

_CPUINFO = Path("/proc/cpuinfo")
_ADVICE = (
    "Install a PyTorch that matches the driver, whose CUDA version `nvidia-smi` prints: "
    "https://pytorch.org/get-started/locally/ has the command for each. For CUDA 12.4 or a V100, "
    "`pip install torch==2.6.0 torchvision==0.21.0` is one. To use the CPUs, hide the GPUs with "
    'CUDA_VISIBLE_DEVICES="".'
)


def gpu_count() -> int:
    """How many GPUs are visible. Raises if PyTorch cannot use them."""
    with warnings.catch_warnings(record=True) as caught:  # torch gives its reason as a warning
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return torch.cuda.device_count()
        # With too old a driver, this still counts the GPUs, since it asks NVML.
        count = torch.cuda.device_count()
    build = f"built for CUDA {torch.version.cuda}"
    if not torch.version.cuda:
        count, build = _listed_gpus(os.environ.get("CUDA_VISIBLE_DEVICES")), "built without CUDA"
    if count:
        reason = f" It says: {str(caught[0].message).partition('. ')[0]}." if caught else ""
        raise UserError(
            f"This machine has GPUs, but PyTorch {torch.__version__}, {build}, cannot use them."
            f"{reason} {_ADVICE}"
        )
    return 0


@functools.cache
def _listed_gpus(visible: str | None) -> int:
    """Ask NVIDIA's own tool, for a PyTorch that cannot."""
    if visible is not None and not (visible[:1].isdecimal() or visible[:4] in ("GPU-", "MIG-")):
        return 0
    try:
        done = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return 0
    return sum(line.startswith("GPU ") for line in done.stdout.splitlines())


def local_device() -> torch.device:
    """The NVIDIA GPU of this process, or else the CPU. Nothing else decides the device."""
    count = gpu_count()
    if not count:
        return torch.device("cpu")
    index = int(os.environ.get("LOCAL_RANK", torch.cuda.current_device()))
    if index >= count:
        raise UserError(
            f"Process {index} has no GPU: this node has {count}. Start fewer processes."
        )
    return torch.device("cuda", index)


def select_device() -> torch.device:
    """Make ``local_device()`` the current one, and prove that PyTorch has kernels for it."""
    device = local_device()
    if device.type == "cuda":
        try:
            torch.cuda.set_device(device)
            torch.ones(2, device=device).sum().item()
        except RuntimeError as error:
            cause = str(error).strip().splitlines()[0]
            advice = "Another job may be using it." if "memory" in cause else _ADVICE
            raise UserError(f"PyTorch cannot compute on {device} ({cause}). {advice}") from error
    return device


def cpu_has_bfloat16(cpuinfo: Path = _CPUINFO) -> bool | None:
    """Whether the CPU has instructions for bfloat16, or None on a system that does not say."""
    if not cpuinfo.exists():
        return None
    return bool({"avx512_bf16", "amx_bf16", "bf16"} & set(cpuinfo.read_text().split()))


def warn_of_slow_precision(precision: str, cpuinfo: Path = _CPUINFO) -> None:
    """Warn if CPUs are to train in bfloat16, and are known to lack its instructions."""
    if precision == "bfloat16" and not gpu_count() and cpu_has_bfloat16(cpuinfo) is False:
        say("Warning: this CPU has no bfloat16 instructions, so float32 would be faster.")


def multiply_adds_per_second() -> float:
    """Of all this machine's cores, by a short trial of a convolution, or a guess for its GPUs."""
    if gpus := gpu_count():
        return 3e12 * gpus  # a trial would take memory on a GPU that a run is about to need
    images, weight, times = torch.ones(2, 64, 56, 56), torch.ones(64, 64, 3, 3), []
    for _ in range(10):
        started = time.perf_counter()
        torch.nn.functional.conv2d(images, weight, padding=1)
        times.append(time.perf_counter() - started)
    return images.numel() * weight[0].numel() / min(times)
