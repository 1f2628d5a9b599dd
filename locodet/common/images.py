"""Finding and reading image files."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from locodet.common.errors import UserError, first_few
from locodet.common.folders import walk_visible

_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".webp", ".tif", ".tiff", ".gif", ".ppm", ".pgm"}
_TURNS = {  # by EXIF orientation
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def find_images(folder: Path) -> list[Path]:
    """Every image below ``folder``, in a fixed order. Hidden files and folders are left out."""
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder of images.")
    found = []
    for parent, names in walk_visible(folder, "images"):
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
            stored.load()
            image = _upright(stored)
            if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip to white
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            if image.mode == "P":  # by way of RGBA, in case the palette has transparency
                image = image.convert("RGBA")
            return image.convert("RGB")
    except MemoryError:
        raise
    except Exception as error:  # a damaged file can raise nearly any type
        raise UserError(f"Cannot read the image {path} ({error}). Replace or remove it.") from error


def _upright(image: Image.Image) -> Image.Image:
    """Turn an image as its EXIF orientation says.

    Pillow's exif_transpose rewrites all the EXIF data, and fails on any odd tag in it.
    """
    try:
        turn = _TURNS.get(image.getexif()[ExifTags.Base.Orientation])
    except Exception:  # no orientation, or damaged EXIF data beside good pixels
        turn = None
    return image if turn is None else image.transpose(turn)


class ImageList:
    """Image paths in one array, since a million objects would be copied into each loader."""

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

    def require_few_unreadable(self, indices: set[int]) -> None:
        """Raise if many files are unreadable, as after a failed copy."""
        if len(indices) > min(max(5, len(self) // 100), len(self) // 4):
            paths = [self.path(index) for index in sorted(indices)]
            raise UserError(
                f"Too many images cannot be read, {len(paths)} of {len(self)} so far: "
                f"{first_few(paths)}. Repair them, or remove them and start a new run."
            )
