"""The limits on users' files. Past one, a file is refused at once and by name."""

from pathlib import Path

from locodet.common.errors import UserError
from locodet.common.processes.memory import free_memory

MOST_PIXELS = 10**9  # of an image or a map, which is 31,600 a side; OpenCV's own limit is 2**30
MOST_YAML_VALUES = 10**6  # once its aliases are expanded
MOST_BYTES = {
    "JSON": 4 * 2**30,  # COCO's largest has 0.44 GiB, and parsing takes seven times the size
    "text": 2**30,  # a list of ten million paths
    "YAML": 2**24,
}
_SMALL = 2**28  # bytes of memory, which are taken without a look at what is free


def read_limited(path: Path, kind: str) -> bytes:
    """A file's bytes, unless it has more than ``MOST_BYTES`` allows for its kind."""
    size, limit = path.stat().st_size, MOST_BYTES[kind]
    if size > limit:
        unit, name = (2**30, "GiB") if limit >= 2**30 else (2**20, "MiB")
        raise UserError(
            f"{path} has {size / unit:,.1f} {name}, and the limit for {kind} is {limit // unit} "
            f"{name}."
        )
    require_memory(3 * size, f"Reading {path}")  # its bytes, its text, and at least as much again
    return path.read_bytes()


def require_pixels(width: int, height: int, what: object) -> None:
    if width * height > MOST_PIXELS:
        raise too_many_pixels(f"{what}, of {width}x{height},")


def too_many_pixels(what: object) -> UserError:
    return LimitError(
        f"{what} is above the limit of {MOST_PIXELS // 10**6:,} megapixels. Cut it into tiles."
    )


def require_memory(size: float, work: str) -> None:
    """Raise if work needs more bytes than are free. The system would kill it without a word."""
    if size > _SMALL and size > (free := free_memory()):
        raise LimitError(
            f"{work} needs {size / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB are free."
        )


class LimitError(UserError):
    """A file is sound, but too large. It is never passed over as a damaged one may be."""
