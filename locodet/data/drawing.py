"""Pictures of images with their boxes and masks."""

import colorsys
import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps
from pycocotools import mask as coco_mask

from locodet.common.files import atomic_path
from locodet.data.annotations import Annotations
from locodet.data.fields import Id, Record, encoded_mask
from locodet.data.images.decoding import PixelRange, read_rgb

Colour = tuple[int, ...]


def class_colours(truth: Annotations) -> dict[Id, Colour]:
    return {key: colour_of(index) for index, key in enumerate(truth.categories.values())}


def colour_of(index: int) -> Colour:
    # Steps of the golden ratio keep any number of hues apart.
    return tuple(round(value) for value in colorsys.hsv_to_rgb(index * 0.618034 % 1, 0.9, 255))


@dataclass(frozen=True)
class Painter:
    """Draws objects on the images of one annotation file, with a colour for each class."""

    truth: Annotations
    folder: Path
    pixel_range: PixelRange | None = None

    def panel(self, image: Record, objects: list[Record], width: int) -> Image.Image:
        """The image in grey, under the mask of each of its objects, or else under its box."""
        own = [item for item in objects if item["image_id"] == image["id"]]
        picture = self._with_masks(image, self._photo(image).convert("L"), own, width)
        draw, colours = ImageDraw.Draw(picture), class_colours(self.truth)
        for item in own:
            if not item.get("segmentation"):
                corners = [value * width / image["width"] for value in _corners(item)]
                draw.rectangle(corners, outline=colours[item["category_id"]], width=2)
        return picture

    def save_labelled(
        self, image: Record, objects: list[Record], start: Path, in_colour: bool = False
    ) -> None:
        """Save the image at full size with its objects' masks, boxes and names, the first on top.

        The file's name is ``start`` and then the image's own.
        """
        photo = self._photo(image)
        picture = self._with_masks(
            image, photo if in_colour else photo.convert("L"), objects, image["width"]
        )
        names = {key: " ".join(name.split()) for name, key in self.truth.categories.items()}
        colours, font = class_colours(self.truth), ImageFont.load_default(12)
        draw = ImageDraw.Draw(picture)
        for item in reversed(objects):
            label, (x, y, _, _) = names[item["category_id"]], item["bbox"]
            if "score" in item:
                label += f" {item['score']:.2f}"
            if item.get("iscrowd"):
                label += " (crowd)"
            draw.rectangle(_corners(item), outline=colours[item["category_id"]])
            draw.text((x + 2, y), label, "white", font, stroke_width=1, stroke_fill="black")
        stem = re.sub(r"[^\w.-]", "_", Path(image["file_name"]).stem)[:100]
        with atomic_path(start.with_name(f"{start.name}_{stem}.jpg")) as temporary:
            picture.save(temporary, "JPEG", quality=90)

    def _photo(self, image: Record) -> Image.Image:
        return read_rgb(self.folder / image["file_name"], self.pixel_range)

    def _with_masks(
        self, image: Record, photo: Image.Image, objects: list[Record], width: int
    ) -> Image.Image:
        """The photo at a width, under a tint and an outline for each mask."""
        size = (width, max(1, round(width * image["height"] / image["width"])))
        pixels = np.array(photo.convert("RGB").resize(size), dtype=np.float32)
        colours = class_colours(self.truth)
        masks = [
            (encoded_mask(item["segmentation"], image), np.array(colours[item["category_id"]]))
            for item in objects
            if item.get("segmentation")
        ]
        for encoded, colour in sorted(masks, key=lambda pair: -int(coco_mask.area(pair[0]))):
            full = Image.fromarray(coco_mask.decode(encoded))  # small ones come last, on top
            mask = np.asarray(full.resize(size, Image.Resampling.NEAREST)) > 0
            padded = np.pad(mask, 1)
            inner = padded[:-2, 1:-1] & padded[2:, 1:-1] & padded[1:-1, :-2] & padded[1:-1, 2:]
            pixels[mask] = 0.55 * pixels[mask] + 0.45 * colour
            pixels[mask & ~inner] = colour
        return Image.fromarray(pixels.astype(np.uint8))


def save_row(photos: list[tuple[str, Image.Image]], path: Path) -> None:
    """Save named photos side by side, each above its name."""
    side, margin, letters = 320, 4, 48
    sheet = Image.new("RGB", (len(photos) * (side + margin) + margin, side + 44), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(12)
    for column, (name, photo) in enumerate(photos):
        left = margin + column * (side + margin)
        sheet.paste(ImageOps.contain(photo, (side, side)), (left, margin))
        lines = textwrap.wrap(name, letters)[:2]
        draw.multiline_text((left, side + 2 * margin), "\n".join(lines), "black", font)
    with atomic_path(path) as temporary:
        sheet.save(temporary, "JPEG", quality=90)


def _corners(item: Record) -> list[float]:
    x, y, width, height = item["bbox"]
    return [x, y, x + width, y + height]
