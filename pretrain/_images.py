"""Finding and reading image files."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from pretrain._errors import UserError, first_few

_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".webp", ".tif", ".tiff", ".gif", ".ppm", ".pgm"}


def find_images(folder: Path) -> list[Path]:
    """Every image below ``folder``, in a fixed order. Hidden files and folders are left out."""
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder of images.")
    found, visited = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:  # a link to a folder that we have seen
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        found += [Path(parent, name) for name in names if not name.startswith(".")]
    images = sorted(path for path in found if path.suffix.lower() in _SUFFIXES)
    if not images:
        raise UserError(f"{folder} holds no images ({', '.join(sorted(_SUFFIXES))}).")
    return images


def fingerprint(images: Sequence[Path]) -> str:
    """Identifies a list of images by names and sizes, wherever their folder is moved."""
    listing = "\n".join(f"{path.name} {_size(path)}" for path in images)
    return hashlib.sha256(os.fsencode(listing)).hexdigest()


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:  # a dangling link, which will be counted as unreadable
        return 0


def read_rgb(path: Path) -> Image.Image:
    """The image, upright and in 8-bit RGB."""
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
            if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip to white
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            if image.mode == "P":  # by way of RGBA, in case the palette has transparency
                image = image.convert("RGBA")
            return image.convert("RGB")
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise UserError(f"Cannot read the image {path} ({error}). Replace or remove it.") from error


class ImageList:
    """Paths in one array. A million objects would be copied into each loader process."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._paths = np.array([os.fsencode(path) for path in paths])

    def __len__(self) -> int:
        return len(self._paths)

    def path(self, index: int) -> Path:
        return Path(os.fsdecode(self._paths[index]))

    def read(self, index: int) -> Image.Image | None:
        try:
            return read_rgb(self.path(index))
        except UserError:
            return None

    def require_few_unreadable(self, indices: Iterable[int]) -> None:
        """A few bad files are normal. Many mean a failed copy, or a file system in trouble."""
        paths = [self.path(index) for index in sorted(indices)]
        if len(paths) > min(max(5, len(self) // 100), len(self) // 4):
            raise UserError(
                f"Too many images cannot be read, {len(paths)} of {len(self)} so far: "
                f"{first_few(paths)}. Repair them, or remove them and start a new run."
            )
