"""The versions and hardware in use."""

import contextlib
import os
import platform
from importlib import metadata
from pathlib import Path

import locodet

_PACKAGES: tuple[str, ...] = ("torch", "torchvision", "mmdet", "mmengine", "mmcv", "numpy")
_PACKAGES += ("hotcoco", "pycocotools", "cityscapesscripts", "timm", "transformers")


def installed_version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def versions() -> dict[str, str | None]:
    found = {name: installed_version(name) for name in _PACKAGES}
    found["mmcv"] = found["mmcv"] or installed_version("mmcv-lite")
    return {"locodet": locodet.__version__, "python": platform.python_version(), **found}


def hardware() -> dict[str, str | int | None]:
    import torch  # not at the top: `loco doctor` must start where torch is broken

    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else None
    return {"gpu": gpu, "cpu": _cpu_name(), "threads": torch.get_num_threads()}


def _cpu_name() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def usable_cores() -> int:
    """The cores that this process may use. ``os.cpu_count`` counts those of other jobs too."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    with contextlib.suppress(KeyError, ValueError):  # not every cluster binds a job to its cores
        limits.append(int(os.environ["SLURM_CPUS_ON_NODE"]))
    with contextlib.suppress(OSError, ValueError):  # a container's quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        limits.append(-(-quota // period))
    return max(1, min(limits))
