"""Pictures of images with their boxes and masks."""

import colorsys
import io
import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps, PngImagePlugin
from pycocotools import mask as coco_mask

from locodet.common.ownership import MARKER, write_keeping
from locodet.data.annotations import Annotations
from locodet.data.fields import Id, Record, encoded_mask
from locodet.data.images.decoding import PixelRange, read_rgb
from locodet.data.masks import mask_at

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
        picture = self.labelled(photo if in_colour else photo.convert("L"), objects)
        save_picture(picture, picture_name(start, image["file_name"]))

    def labelled(self, photo: Image.Image, objects: list[Record]) -> Image.Image:
        size = {"width": photo.width, "height": photo.height}
        picture = self._with_masks(size, photo, objects, photo.width)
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
        return picture

    def _photo(self, image: Record) -> Image.Image:
        return read_rgb(self.folder / image["file_name"], self.pixel_range)

    def _with_masks(
        self, image: Record, photo: Image.Image, objects: list[Record], width: int
    ) -> Image.Image:
        """The photo at a width, under a tint and an outline for each mask."""
        size = (width, max(1, round(width * image["height"] / image["width"])))
        pixels = np.array(photo.resize(size).convert("RGB"))
        colours = class_colours(self.truth)
        masks = [
            (encoded_mask(item["segmentation"], image), np.array(colours[item["category_id"]]))
            for item in objects
            if item.get("segmentation")
        ]
        # The image's row and column that each of the picture's shows.
        rows, columns = (
            ((np.arange(shown) + 0.5) * image[side] / shown).astype(int)
            for side, shown in (("height", size[1]), ("width", size[0]))
        )
        # Small ones come last, on top.
        for encoded, colour in sorted(masks, key=lambda pair: -int(coco_mask.area(pair[0]))):
            x, y, across, down = coco_mask.toBbox(encoded)
            own_rows = slice(*rows.searchsorted([y, y + down]))
            own_columns = slice(*columns.searchsorted([x, x + across]))
            mask = mask_at(encoded, rows[own_rows], columns[own_columns])
            part, padded = pixels[own_rows, own_columns], np.pad(mask, 1)
            inner = padded[:-2, 1:-1] & padded[2:, 1:-1] & padded[1:-1, :-2] & padded[1:-1, 2:]
            part[mask] = 0.55 * part[mask] + 0.45 * colour
            part[mask & ~inner] = colour
        return Image.fromarray(pixels)


def tinted(photo: Image.Image, labels: np.ndarray) -> Image.Image:
    """A photo under the colour of each pixel's class. Pixels of a negative class are darkened."""
    colours = np.array([*map(colour_of, range(labels.max() + 1)), (0, 0, 0)], np.uint8)
    return Image.blend(photo, Image.fromarray(colours[labels]), 0.45)


def picture_name(start: Path, image_name: str) -> Path:
    """``start``, and then the image's own name."""
    stem = re.sub(r"[^\w.-]", "_", Path(image_name).stem)[:100]
    return start.with_name(f"{start.name}_{stem}.jpg")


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
    save_picture(sheet, path)


def save_picture(picture: Image.Image, path: Path) -> None:
    """Save a PNG or a JPEG file that is marked as ours, in a folder that may hold a user's."""
    content = io.BytesIO()
    if path.suffix == ".png":
        text = PngImagePlugin.PngInfo()
        text.add_text("Software", MARKER)
        picture.save(content, "PNG", pnginfo=text)
    else:
        picture.save(content, "JPEG", quality=90, comment=MARKER)
    write_keeping(path, content.getvalue())


def _corners(item: Record) -> list[float]:
    x, y, width, height = item["bbox"]
    return [x, y, x + width, y + height]
