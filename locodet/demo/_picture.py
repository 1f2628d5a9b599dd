"""A picture of the annotated masks beside each detector's."""

import colorsys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from pycocotools import mask as coco_mask

from locodet._json_files import read_json
from locodet.data._annotations import Annotations, Record, encoded_mask
from pretrain._files import atomic_path
from pretrain._images import read_rgb

_ROWS = 3
_PANEL_WIDTH = 384
_MIN_SCORE = 0.5
_GAP, _LINE = 6, 24  # pixels between panels, and for a line of text

Colour = tuple[int, ...]


def draw_predictions(
    truth: Annotations, image_folder: Path, predictions: dict[str, Path], path: Path
) -> None:
    """A row for each of the first annotated images, and a column for each predictions file."""
    columns = {"annotations": truth.annotations}
    for title, file in predictions.items():
        confident = [found for found in read_json(file) if found["score"] >= _MIN_SCORE]
        columns[f"{title}, score {_MIN_SCORE} or more"] = confident
    colours = {category: _colour(n) for n, category in enumerate(truth.categories.values())}
    annotated = {annotation["image_id"] for annotation in truth.annotations}
    images = [image for image in truth.images if image["id"] in annotated][:_ROWS]
    rows = [
        [_panel(image, image_folder, objects, colours) for objects in columns.values()]
        for image in images
    ]

    ids = {image["id"] for image in images}
    shown = {o["category_id"] for c in columns.values() for o in c if o["image_id"] in ids}
    legend = [(name, colours[key]) for name, key in truth.categories.items() if key in shown]
    per_line = 2 * len(columns)
    step = _PANEL_WIDTH + _GAP
    height = sum(row[0].height + _GAP for row in rows) + _LINE * (2 + (len(legend) - 1) // per_line)
    sheet = Image.new("RGB", (len(columns) * step + _GAP, height), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(14)
    for column, title in enumerate(columns):
        draw.text((_GAP + column * step, 4), title, fill="black", font=font)
    top = _LINE
    for row in rows:
        for column, panel in enumerate(row):
            sheet.paste(panel, (_GAP + column * step, top))
        top += row[0].height + _GAP
    for index, (name, colour) in enumerate(legend):
        x, y = _GAP + index % per_line * step // 2, top + index // per_line * _LINE
        draw.rectangle((x, y + 2, x + 13, y + 15), fill=colour)
        draw.text((x + 18, y), " ".join(name.split())[:27], fill="black", font=font)
    with atomic_path(path) as temporary:
        sheet.save(temporary, "PNG")


def _colour(index: int) -> Colour:
    hue = index * 0.618034 % 1  # steps of the golden ratio keep any number of hues apart
    return tuple(round(value) for value in colorsys.hsv_to_rgb(hue, 0.9, 255))


def _panel(
    image: Record, folder: Path, objects: list[Record], colours: dict[int, Colour]
) -> Image.Image:
    """The image in grey, under a tint and an outline for each mask."""
    size = (_PANEL_WIDTH, max(1, round(_PANEL_WIDTH * image["height"] / image["width"])))
    grey = read_rgb(folder / image["file_name"]).convert("L").convert("RGB").resize(size)
    pixels = np.array(grey, dtype=np.float32)
    # A class that only the training file lists has no colour, and is not scored either.
    objects = [o for o in objects if o["image_id"] == image["id"] and o["category_id"] in colours]
    for item in sorted(objects, key=lambda o: -o["bbox"][2] * o["bbox"][3]):  # small ones on top
        full = coco_mask.decode(encoded_mask(item["segmentation"], image))
        mask = np.asarray(Image.fromarray(full).resize(size, Image.Resampling.NEAREST)) > 0
        padded = np.pad(mask, 1)
        inner = padded[:-2, 1:-1] & padded[2:, 1:-1] & padded[1:-1, :-2] & padded[1:-1, 2:]
        colour = np.array(colours[item["category_id"]])
        pixels[mask] = 0.55 * pixels[mask] + 0.45 * colour
        pixels[mask & ~inner] = colour
    return Image.fromarray(pixels.astype(np.uint8))
