"""The store of frozen features, which epochs, runs and processes share.

A feature's key is the network and the very tensor that it was given. So the image's contents, its
decoding, resizing, flip, normalisation and padding are all covered, without being listed.
"""

import contextlib
import errno
import hashlib
import os
import shutil
import time
import uuid
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from locodet.backbones.architecture import Architecture
from locodet.backbones.frozen import is_wholly_frozen
from locodet.common import cache
from locodet.common.json_files import digest
from locodet.common.processes.environment import versions

Encode = Callable[[Tensor], Sequence[Tensor]]  # from normalised images to their maps

_CHECKED_HITS = (1, 10, 100, 1000, 10_000)  # these are computed afresh as well
_SPARE_BYTES = 2e9  # of the disk, which checkpoints may need
_CLAIM = 0.02  # the share of the size limit that a process makes room for at a time


def why_not_stored(
    architecture: Architecture, device: torch.device, pixels: float, finest: int = 1
) -> str | None:
    """Why the store would not pay for images with this many pixels in all, if it would not.

    The maps with a stride below ``finest`` are not needed.
    """
    if device.type != "cpu" and len({*architecture.strides}) > 1:
        return "a GPU computes four maps faster than they could be read"
    levels = zip(architecture.channels, architecture.strides, strict=True)
    size = 4 * pixels * sum(channels / stride**2 for channels, stride in levels if stride >= finest)
    if size > cache.size_limit():
        return f"the features may take {size / 1e9:.1f} GB, which is more than LOCO_CACHE_GB"
    return None


class FeatureStore:
    """Takes the place of ``encode``, a function of the frozen ``network``.

    ``settings`` must hold all else that decides its features, such as the layer. If a stored
    feature differs from a fresh one, the store is emptied and left, and ``warn`` is told.
    """

    def __init__(
        self,
        encode: Encode,
        network: nn.Module,
        label: str,
        settings: Any,
        warn: Callable[[str], None],
    ) -> None:
        self._encode, self._network, self._warn = encode, network, warn
        self._label, self._settings = label, settings
        self._state: list[tuple[int, int]] = []
        self._folder = Path()
        self._claimed = 0.0  # bytes that may still be written without another look at the cache
        self._next_look = 0.0  # when to look again, after the cache had no room
        self._reads = self._writes = True
        self._checked: set[str] = set()  # the files whose checksums this process has compared
        self.channels_last = False  # whether to give maps in that format for any images
        self.in_batches = False  # if not, a feature's rounding does not depend on its batch
        self.is_on = True  # if not, every feature is computed as it would be without a store
        self.hits = self.misses = 0
        self.storing_seconds = 0.0  # spent on computing the features that were stored

    def __call__(self, images: Tensor) -> tuple[Tensor, ...]:
        if not self.is_on or not is_wholly_frozen(self._network):  # a hook may have thawed it
            return tuple(self._encode(images))
        self._follow_weights()
        with contextlib.suppress(OSError):
            os.utime(self._folder)  # the folders that were used last are kept longest
        paths = [self._path_of(image) for image in images.split(1)]
        each = [self._stored(path, images[row : row + 1]) for row, path in enumerate(paths)]
        missing = [row for row, own in enumerate(each) if not own]
        for rows in [missing] if missing and self.in_batches else [[row] for row in missing]:
            started = time.monotonic()
            # A copy of one image can have other strides, which change a convolution's rounding.
            fresh = self._compute(images[rows] if len(rows) > 1 else images.narrow(0, rows[0], 1))
            for index, row in enumerate(rows):
                each[row] = [level[index : index + 1] for level in fresh]
                self._write(paths[row], each[row])
            self.misses += len(rows)
            if self._is_storing():
                self.storing_seconds += time.monotonic() - started
        maps = [torch.cat(level).permute(0, 3, 1, 2) for level in zip(*each, strict=True)]
        if images.is_contiguous() and not self.channels_last:
            maps = [level.contiguous() for level in maps]
        return tuple(maps)

    def counts(self) -> dict[str, int]:
        return {"read": self.hits, "computed": self.misses}

    def _follow_weights(self) -> None:
        """Find the folder of the weights as they are now. A run loads them after it is built."""
        tensors = [*self._network.parameters(), *self._network.buffers()]
        if (state := [(t.data_ptr(), t._version) for t in tensors]) != self._state:
            key = digest([self._settings, versions(), [_hash(tensor) for tensor in tensors]])
            self._state, self._folder = state, cache.cache_folder() / cache.FEATURES / key[:32]

    def _path_of(self, image: Tensor) -> Path:
        key = [_hash(image), image.is_contiguous(), _precision(image.device)]
        return self._folder / digest(key)[:32]

    def _stored(self, path: Path, image: Tensor) -> list[Tensor]:
        """The maps of one image, each as (1, H, W, C), or none if they are not in the store."""
        stored = self._read(path, image.device) if self._reads else None
        if stored is None:
            return []
        self.hits += 1
        if self.hits not in _CHECKED_HITS:
            return stored
        fresh = self._compute(image)
        tolerance = 1e-3 if _precision(image.device) == "cpu float32" else 0.1
        if _agree(stored, fresh, tolerance):
            return stored
        self._reads = self._writes = False
        self.hits -= 1
        cache.remove(self._folder)
        self._warn(f"a stored feature differs from a fresh one, after {self.hits} had been used")
        return fresh

    @torch.no_grad()
    def _compute(self, image: Tensor) -> list[Tensor]:
        return [level.permute(0, 2, 3, 1).contiguous() for level in self._encode(image)]

    def _read(self, path: Path, device: torch.device) -> list[Tensor] | None:
        """The stored maps, or None if the file is missing or damaged.

        The system keeps the files in memory where they fit, once for all runs.
        """
        try:
            with path.open("rb") as file:
                status = os.fstat(file.fileno())
                content = file.read(max(0, status.st_size - 4))
                checksum = file.read()
        except OSError:
            return None
        if (version := f"{path} {status.st_size} {status.st_mtime_ns}") not in self._checked:
            if not content or _checksum(content) != checksum:
                return None
            self._checked.add(version)
        maps = safetensors.torch.load(content)
        return [maps[str(index)].to(device) for index in range(len(maps))]

    def _is_storing(self) -> bool:
        return self._writes and time.monotonic() >= self._next_look

    def _write(self, path: Path, maps: list[Tensor]) -> None:
        """Store the maps under a temporary name, and rename it. Without room, pause the storing."""
        if not self._is_storing():
            return
        content = safetensors.torch.save({str(i): level.cpu() for i, level in enumerate(maps)})
        content += _checksum(content)
        temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            if not self._folder.exists():
                self._folder.mkdir(parents=True, exist_ok=True)
                (self._folder / cache.LABEL_FILE).write_text(self._label, "utf-8")
            if self._claim(len(content)):
                temporary.write_bytes(content)
                temporary.replace(path)
            else:
                self._next_look = time.monotonic() + cache.IN_USE_SECONDS
        except OSError as error:
            self._writes = isinstance(error, FileNotFoundError)  # the cache was just cleared
            with contextlib.suppress(OSError):
                temporary.unlink()
            if error.errno == errno.EDQUOT:  # free space did not show it, and checkpoints need room
                cache.remove(self._folder)

    def _claim(self, size: int) -> bool:
        """Take room for so many bytes, if the disk and the cache's limit have it."""
        if self._claimed < size:
            wanted = max(size, min(1e9, _CLAIM * cache.size_limit()))
            if shutil.disk_usage(self._folder).free - wanted <= _SPARE_BYTES:
                return False
            if not cache.make_room(wanted, self._folder):
                return False
            self._claimed = wanted
        self._claimed -= size
        return True


def _precision(device: torch.device) -> str:
    if torch.is_autocast_enabled(device.type):
        return f"{device.type} {torch.get_autocast_dtype(device.type)}"
    if device.type == "cpu":
        return "cpu float32"
    tf32 = torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32
    return f"{device.type} float32, TF32 {tf32}"


def _hash(tensor: Tensor) -> str:
    values = tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy()
    return f"{tensor.dtype} {tuple(tensor.shape)} {hashlib.sha256(values.data).hexdigest()}"


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4, "little")


def _agree(stored: list[Tensor], fresh: list[Tensor], tolerance: float) -> bool:
    return [level.shape for level in stored] == [level.shape for level in fresh] and not any(
        (a.float() - b.float()).norm() > tolerance * b.float().norm()
        for a, b in zip(stored, fresh, strict=True)
    )
