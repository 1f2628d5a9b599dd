"""The one decoder of images and label maps, for the checks, pretraining and every evaluation."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from locodet.common.errors import UserError
from locodet.common.limits import (
    MOST_PIXELS,
    LimitError,
    require_memory,
    require_pixels,
    too_many_pixels,
)

# The stored values that become black and white, in images of more than 8 bits.
PixelRange = tuple[float, float]

# Pillow's own limit is below the size of ordinary aerial images. Ours takes its place.
if Image.MAX_IMAGE_PIXELS is not None:
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MOST_PIXELS)
warnings.filterwarnings("ignore", rf"Image size .* exceeds limit of {MOST_PIXELS} pixels")

_LARGE = 50_000_000  # pixels, from which threads take turns to decode
_LARGE_TURN = threading.RLock()
_BYTES_A_PIXEL = 8  # as decoded, and once more as RGB, which Pillow keeps in four bytes
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_TAIL = 1 << 17  # bytes in which EXIF data may follow the pixels
_TURNS = {  # by EXIF orientation
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


class Header(NamedTuple):
    width: int  # of the upright image
    height: int
    is_deep: bool  # whether it has more than 8 bits a channel


class LabelMap(NamedTuple):
    values: np.ndarray  # (H, W) integers of any width: numbers, or colours as 0xRRGGBB
    is_colour: bool
    palette: np.ndarray | None  # the colour of each number, if the file has them
    is_from_alpha: bool = False  # whether the values are its transparency, for lack of others
    dropped: str = ""  # what else the file holds, such as "more than one page"

    def colours(self) -> np.ndarray:
        """The map as 0xRRGGBB. Numbers with no palette are shades of grey."""
        if self.is_colour:
            return self.values
        if self.palette is None:
            return self.values.astype(np.int64) * 0x010101
        return self.palette[self.values]


def read_header(path: Path) -> Header:
    """The size that ``read_rgb`` will give, found without decoding wherever that is possible."""
    with _opened(path, decodes=False) as image:
        if image is None:
            height, width = _through_opencv(path).shape[:2]
            return Header(width, height, True)
        is_deep = _is_deep(image)
        if image.format == "PNG" and "exif" not in image.info and _ends_with_exif(path):
            image.load()
        width, height = image.size
        if _orientation(image) >= 5:  # a quarter turn
            width, height = height, width
        return Header(width, height, is_deep)


def read_rgb(path: Path, pixel_range: PixelRange | None = None) -> Image.Image:
    """The image, upright and in 8-bit RGB. Transparency is dropped.

    ``pixel_range`` applies to deeper images. By default it is 0 to 65535, and 0 to 1 for floats.
    """
    with _opened(path) as image:
        if image is not None and not _is_deep(image):
            return _upright_rgb(image)
    values = read_values(path)
    if values.dtype != np.uint8:
        values = _to_bytes(values, pixel_range or default_range(values))
    return Image.fromarray(values).convert("RGB")


def rgb_of(image: Image.Image | np.ndarray, pixel_range: PixelRange | None = None) -> Image.Image:
    """Do what ``read_rgb`` does, for an open image or for (H, W) or (H, W, 3) values."""
    if isinstance(image, Image.Image):
        if not image.mode.startswith(("I", "F")):
            return _upright_rgb(image)
        image = _upright(np.asarray(image), _orientation(image))
    if image.shape[2:] not in ((), (3,), (4,)) or image.ndim < 2 or not image.size:
        raise UserError(f"An image's array has the shape (H, W, 3) or (H, W), not {image.shape}.")
    if image.dtype != np.uint8:
        if pixel_range is None and not (image.dtype.kind == "f" and image.max() <= 1):
            raise UserError(
                f"The array has {image.dtype} values up to {image.max():g}, and the run saw 8-bit "
                "images. Give uint8, or floats from 0 to 1."
            )
        image = _to_bytes(image, pixel_range or (0, 1))
    return Image.fromarray(image).convert("RGB")


def read_thumbnail(path: Path, side: int) -> np.ndarray:
    """(side, side, 3) bytes of the upright image. A deep image gets a range of its own."""
    with _opened(path) as image:
        is_deep = image is None or _is_deep(image)
        if not is_deep:
            image.draft("RGB", (3 * side, 3 * side))  # a JPEG is then decoded at a smaller size
            image = _upright_rgb(image)
    if is_deep:
        values = read_values(path).astype(np.float32)
        low, high = np.percentile(np.nan_to_num(values, posinf=0, neginf=0), [0.1, 99.9])
        image = Image.fromarray(_to_bytes(values, (low, high + (high == low)))).convert("RGB")
    return np.asarray(image.resize((side, side), Image.Resampling.HAMMING))


def _upright_rgb(image: Any) -> Image.Image:
    image.load()
    turn = _TURNS.get(_orientation(image))
    if image.mode == "P":  # by way of RGBA, in case the palette has transparency
        image = image.convert("RGBA")
    if image.mode != "RGB":
        image = image.convert("RGB")
    return image if turn is None else image.transpose(turn)


def read_values(path: Path) -> np.ndarray:
    """The stored values, upright, as (H, W) or (H, W, channels). A palette gives its indices."""
    with _opened(path) as image:
        if image is None:
            return _through_opencv(path)
        if _is_deep(image) and len(image.getbands()) > 1:  # Pillow would keep the high byte alone
            values = _through_opencv(path)
            if image.format == "PNG":
                image.load()  # its EXIF data may come last
        else:
            values = np.asarray(image)
        return _upright(values, _orientation(image))


def read_map(path: Path, takes_jpeg: bool = False) -> LabelMap:
    """Read a label map. Equal channels count as numbers, and transparent pixels as 0.

    Where the colours are all black, the transparency holds the values.
    """
    values, palette, is_from_alpha, dropped = read_values(path), None, False, ""
    if values.dtype == np.uint8:
        with Image.open(path) as image:
            if image.format in ("JPEG", "MPO") and not takes_jpeg:
                raise UserError(
                    f"{path} is a JPEG file, whose compression changes a map's values. Export the "
                    "maps as PNG, or name their folder with --labels. `loco import-data` reads "
                    "grey ones by ranges, as in --classes background=0-127 object=128-255."
                )
            if image.format in ("JPEG", "MPO"):
                values = _upright(np.asarray(image.convert("L")), _orientation(image))
            elif getattr(image, "is_animated", False):
                dropped = "more than one page"
            if image.mode == "P":
                entries = _pack(np.array(image.getpalette()).reshape(-1, 3))
                palette = np.pad(entries, (0, 256 - len(entries)))
    if values.dtype.kind == "f":
        if not (np.isfinite(values) & (values == values.round())).all():
            raise UserError(f"{path} holds fractions, so it is no label map. Check --labels.")
        values = values.astype(np.int64)
    if values.ndim == 3 and values.shape[2] in (2, 4):
        colour, alpha = values[..., :-1], values[..., -1:]
        is_from_alpha = bool(alpha.min() < alpha.max()) and not colour.any()
        if not is_from_alpha and alpha.min() < alpha.max():
            shown = alpha[..., 0] > 0
            hides_black = not shown.all() and not colour[shown].any(1).all()
            if hides_black or alpha[shown].min() < alpha.max():
                dropped = "an alpha channel that says more than their colours"
        if is_from_alpha:
            values = alpha
        elif alpha.all():
            values = colour
        else:  # what is transparent is background
            values = colour * (alpha > 0)
    if values.ndim == 3 and _has_colour(values):
        if values.dtype != np.uint8:
            raise UserError(f"{path} has colours of more than 8 bits. Save it with one channel.")
        return LabelMap(_pack(values), True, None, dropped=dropped)
    values = values[..., 0] if values.ndim == 3 else values
    if values.dtype == bool:
        values = np.where(values, np.uint8(255), np.uint8(0))
    native = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    return LabelMap(native, False, palette, is_from_alpha, dropped)


def _has_colour(values: np.ndarray) -> bool:
    others = range(1, values.shape[2])
    return not all(np.array_equal(values[..., 0], values[..., channel]) for channel in others)


def _pack(rgb: np.ndarray) -> np.ndarray:
    packed = rgb[..., 0].astype(np.int32)
    for channel in (1, 2):
        packed <<= 8
        packed |= rgb[..., channel]
    return packed


def default_range(values: np.ndarray) -> PixelRange:
    return (0, 1) if values.dtype.kind == "f" else (0, 65535)


def _to_bytes(values: np.ndarray, pixel_range: PixelRange) -> np.ndarray:
    low, high = pixel_range
    if values.dtype.kind == "f":
        scaled = (np.nan_to_num(values, nan=low, posinf=high, neginf=low) - low) / (high - low)
        scaled = np.rint(255 * scaled)
    else:  # equal bins, so that 16 bits give their high byte
        scaled = np.floor((values.astype(np.float64) - low) * 256 / (high - low + 1))
    return scaled.clip(0, 255).astype(np.uint8)


@contextmanager
def _opened(path: Path, decodes: bool = True) -> Iterator[Any]:
    """Yield Pillow's image, or None for a TIFF that only OpenCV reads, as of RGB floats."""
    try:
        with path.open("rb") as file, ExitStack() as turn:
            try:
                image = Image.open(file)
            except UnidentifiedImageError:
                file.seek(0)
                if file.read(4) not in _TIFF_STARTS:
                    raise
                image = None
            width, height = (0, 0) if image is None else image.size
            require_pixels(width, height, path)
            if decodes and width * height > _LARGE:
                turn.enter_context(_LARGE_TURN)
                require_memory(_BYTES_A_PIXEL * width * height, f"Decoding {path}")
            yield image
    except LimitError:
        raise
    except Image.DecompressionBombError as error:
        raise too_many_pixels(path) from error
    except MemoryError as error:
        raise LimitError(f"There is not enough memory to decode {path}.") from error
    except Exception as error:  # a damaged file can raise nearly any type
        cause = "it is in no known format" if isinstance(error, UnidentifiedImageError) else error
        raise UserError(f"Cannot read the image {path} ({cause}). Replace or remove it.") from error


def _is_deep(image: Any) -> bool:
    if image.mode.startswith(("I", "F")):
        return True
    if image.format == "TIFF":
        return max(image.tag_v2.get(ExifTags.Base.BitsPerSample, (8,))) > 8
    return image.format == "PNG" and any(";16" in str(tile[3]) for tile in image.tile)


def _through_opencv(path: Path) -> np.ndarray:
    """Deep colour images, as RGB. OpenCV turns a TIFF upright, as Pillow does, and no other."""
    import cv2

    values = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    if values is None:
        raise ValueError("its pixels cannot be decoded")
    return values if values.ndim == 2 else values[..., 2::-1]


def _ends_with_exif(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _PNG_TAIL))
        return b"eXIf" in file.read()


def _orientation(image: Any) -> int:
    """The EXIF orientation that is left to apply, from 1 to 8.

    Pillow's own ``getexif`` also reads XMP data, which browsers and labelling tools ignore.
    """
    if image.format == "TIFF":  # its decoders apply it
        return 1
    try:
        exif = Image.Exif()
        exif.load(image.info["exif"])
        orientation = int(exif[ExifTags.Base.Orientation])
    except Exception:  # no orientation, or damaged EXIF data beside good pixels
        return 1
    return orientation if 1 <= orientation <= 8 else 1


def _upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """Do what ``_TURNS`` does, to an array of any depth."""
    if orientation >= 5:
        values = values.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        values = values[:, ::-1]
    if orientation in (3, 4, 7, 8):
        values = values[::-1]
    return np.ascontiguousarray(values)
