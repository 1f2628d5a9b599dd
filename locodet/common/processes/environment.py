"""The versions and hardware in use."""

import contextlib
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
