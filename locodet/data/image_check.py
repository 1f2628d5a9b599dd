"""Checking, before a long run starts, that the images are the ones that were annotated."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from PIL import ExifTags, Image

from locodet.common.errors import UserError, first_few
from locodet.data.fields import Record

_QUARTER_TURNS = (5, 6, 7, 8)  # EXIF orientations that swap width and height


def check_images(images: list[Record], folder: Path, decode: bool) -> None:
    """Raise if an image is missing, unreadable, or of another size than its annotation.

    Resized or rotated files would be used without complaint. Headers suffice to find them.
    """
    if not folder.is_dir():
        raise UserError(f"The image folder {folder} does not exist.")
    with ThreadPoolExecutor(8) as pool:  # a network file system answers slowly
        faults = list(filter(None, pool.map(lambda image: _fault(image, folder, decode), images)))
    if faults:
        raise UserError(
            f"{len(faults)} of the {len(images)} annotated images in {folder} cannot be used: "
            f"{first_few(faults, 5)}. Restore the files, or correct the annotations."
        )


def _fault(record: Record, folder: Path, decode: bool) -> str | None:
    name = f"image {record['id']!r} ({record['file_name']})"
    try:
        with Image.open(folder / record["file_name"]) as image:
            width, height = image.size
            # Without EXIF data in its header, a PNG would be decoded whole to look for more.
            if "exif" in image.info and (
                image.getexif().get(ExifTags.Base.Orientation) in _QUARTER_TURNS
            ):
                width, height = height, width
            if decode:
                image.load()
    except FileNotFoundError:
        return f"{name} is missing"
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return f"{name} is not a readable image"
    if (width, height) != (record["width"], record["height"]):
        return f"{name} is {width}x{height} but annotated as {record['width']}x{record['height']}"
    return None
