"""``features/`` in a run's folder: a few validation photos, and their features as pictures."""

from collections.abc import Sequence
from pathlib import Path

from PIL import Image

from locodet.common.files import atomic_path
from locodet.data.images.decoding import PixelRange, read_rgb

_FOLDER = "features"
_PHOTOS = 3
_LONG_SIDE = 448
_MULTIPLE = 32  # of each side, so that no cell of a map is partly padding


def choose_photos(paths: Sequence[Path], pixel_range: PixelRange | None) -> list[Image.Image]:
    """Read the first few images, at the size at which their features are drawn."""
    photos = []
    for path in paths[:_PHOTOS]:
        photo = read_rgb(path, pixel_range)
        scale = _LONG_SIDE / max(photo.size) / _MULTIPLE
        width, height = (_MULTIPLE * max(1, round(scale * side)) for side in photo.size)
        photos.append(photo.resize((width, height), Image.Resampling.BICUBIC))
    return photos


def write_pictures(folder: Path, photos: list[Image.Image], features: list[Image.Image]) -> None:
    for number, (photo, drawn) in enumerate(zip(photos, features, strict=True)):
        with atomic_path(folder / _FOLDER / f"{number}.photo.jpg") as temporary:
            photo.save(temporary, "JPEG", quality=85)
        with atomic_path(folder / _FOLDER / f"{number}.pca.png") as temporary:
            drawn.save(temporary, "PNG")


def read_pictures(folder: Path) -> list[tuple[Image.Image, Image.Image]]:
    """Each photo with the picture of its features. A run may have none."""
    pairs = []
    for number in range(_PHOTOS):
        photo, drawn = (folder / _FOLDER / f"{number}.{end}" for end in ("photo.jpg", "pca.png"))
        if photo.exists() and drawn.exists():
            pairs.append((read_rgb(photo), read_rgb(drawn)))
    return pairs
