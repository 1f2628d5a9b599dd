"""Finding and reading label maps, whether they hold instance ids or classes."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from locodet.common.errors import UserError
from locodet.data.images.decoding import read_values
from locodet.data.importing.names import maps_among
from locodet.data.importing.pairing import (
    Pair,
    find_pictures,
    leave_out,
    new_sample,
    pair_files,
    require_size,
)
from locodet.data.importing.records import Account, Request, Sample

EIGHT_NEIGHBOURS = np.ones((3, 3), bool)


class LabelMap(NamedTuple):
    values: np.ndarray  # (H, W): numbers, or colours as 0xRRGGBB
    is_colour: bool
    palette: np.ndarray | None  # the colour of each number, if the file has them

    def colours(self) -> np.ndarray:
        """The map as 0xRRGGBB. Numbers with no palette are shades of grey."""
        if self.is_colour:
            return self.values
        return self.values * 0x010101 if self.palette is None else self.palette[self.values]


def pair_maps(request: Request, account: Account) -> list[Pair]:
    pictures = find_pictures(request.labels, request)
    if request.labels == request.images:
        maps = maps_among(pictures, request.labels)
    else:
        images_inside = request.images.is_relative_to(request.labels)
        maps = [
            path for path in pictures if not (images_inside and path.is_relative_to(request.images))
        ]
    images = sorted(set(find_pictures(request.images, request)) - set(maps))
    pairs, unlabelled = pair_files(images, maps, request, account)
    leave_out(unlabelled, account)
    return pairs


def sample_for(pair: Pair, label_map: LabelMap, request: Request) -> Sample:
    sample = new_sample(pair.image, pair.label, request)
    height, width = label_map.values.shape
    require_size(sample, width, height, pair.label)
    return sample


def read_map(path: Path) -> LabelMap:
    """Read a map. Equal channels count as numbers, and transparent pixels as 0."""
    values, palette = read_values(path), None
    if values.dtype == np.uint8:
        with Image.open(path) as image:
            if image.format in ("JPEG", "MPO"):
                raise UserError(
                    f"{path} is a JPEG file, whose compression changes a map's values. Export the "
                    "maps as PNG, or name their folder with --labels."
                )
            if image.mode == "P":
                entries = _pack(np.array(image.getpalette()).reshape(-1, 3))
                palette = np.pad(entries, (0, 256 - len(entries)))
    if values.dtype.kind == "f" and not (np.isfinite(values) & (values == values.round())).all():
        raise UserError(f"{path} holds fractions, so it is no label map. Check --labels.")
    if values.ndim == 3 and values.shape[2] in (2, 4):
        colour, alpha = values[..., :-1], values[..., -1:]
        values = np.where(alpha > 0, colour, 0)  # what is transparent is background
    if values.ndim == 3 and (values != values[..., :1]).any():
        if values.dtype != np.uint8:
            raise UserError(f"{path} has colours of more than 8 bits. Save it with one channel.")
        return LabelMap(_pack(values), True, None)
    values = values[..., 0] if values.ndim == 3 else values
    if values.dtype == bool:
        values = np.where(values, 255, 0)
    return LabelMap(values.astype(np.int64), False, palette)


def require_sharp(values: np.ndarray, path: Path) -> None:
    """Raise if most of a map's values never fill 2x2 pixels, as on edges that were blended."""
    corner = values[:-1, :-1]
    filled = (corner == values[1:, :-1]) & (corner == values[:-1, 1:]) & (corner == values[1:, 1:])
    total, solid = len(np.unique(values)), len(np.unique(corner[filled]))
    if total - solid > max(8, solid):
        raise UserError(
            f"{path} has {total} values, and {total - solid} of them occur only in specks or thin "
            "lines. It may be a photo, or have been smoothed, resized or compressed. Name the "
            "original maps with --labels; resize maps by nearest neighbour only."
        )


def _pack(rgb: np.ndarray) -> np.ndarray:
    return rgb.astype(np.int64) @ np.array([1 << 16, 1 << 8, 1])
