"""Pictures of boxes and masks."""

import colorsys
import re
from collections import defaultdict
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from pycocotools import mask as coco_mask

from locodet.common.decoding import read_rgb
from locodet.common.files import atomic_path
from locodet.common.json_files import read_json
from locodet.common.progress import say
from locodet.data.annotations import Annotations
from locodet.data.fields import Id, Record, encoded_mask

MIN_SCORE = 0.5

Colour = tuple[int, ...]


def class_colours(truth: Annotations) -> dict[Id, Colour]:
    # Steps of the golden ratio keep any number of hues apart.
    return {
        key: tuple(round(value) for value in colorsys.hsv_to_rgb(index * 0.618034 % 1, 0.9, 255))
        for index, key in enumerate(truth.categories.values())
    }


def with_masks(
    image: Record, folder: Path, objects: list[Record], colours: dict[Id, Colour], width: int
) -> Image.Image:
    """The image in grey, under a tint and an outline for the mask of each of its objects."""
    size = (width, max(1, round(width * image["height"] / image["width"])))
    grey = read_rgb(folder / image["file_name"]).convert("L").convert("RGB").resize(size)
    pixels = np.array(grey, dtype=np.float32)
    masks = [
        (encoded_mask(item["segmentation"], image), np.array(colours[item["category_id"]]))
        for item in objects
        if item["image_id"] == image["id"]
    ]
    for encoded, colour in sorted(masks, key=lambda pair: -int(coco_mask.area(pair[0]))):
        full = Image.fromarray(coco_mask.decode(encoded))  # small ones come last, on top
        mask = np.asarray(full.resize(size, Image.Resampling.NEAREST)) > 0
        padded = np.pad(mask, 1)
        inner = padded[:-2, 1:-1] & padded[2:, 1:-1] & padded[1:-1, :-2] & padded[1:-1, 2:]
        pixels[mask] = 0.55 * pixels[mask] + 0.45 * colour
        pixels[mask & ~inner] = colour
    return Image.fromarray(pixels.astype(np.uint8))


def draw_each_image(
    truth: Annotations, folder: Path, predictions: Path, ids: list[Id], out: Path, min_score: float
) -> None:
    """Save a picture of each image. ``predictions`` is the start of the two files' names."""
    boxes, masks = (read_json(Path(f"{predictions}.{kind}.json")) for kind in ("bbox", "segm"))
    by_image = defaultdict(list)
    for box, mask in zip(boxes, masks, strict=True):
        if box["score"] >= min_score:
            by_image[box["image_id"]].append({**box, **mask})
    images = {image["id"]: image for image in truth.images}
    names = {key: " ".join(name.split()) for name, key in truth.categories.items()}
    colours, font = class_colours(truth), ImageFont.load_default(12)
    for number, key in enumerate(ids, start=1):
        picture = with_masks(images[key], folder, by_image[key], colours, images[key]["width"])
        draw = ImageDraw.Draw(picture)
        for item in reversed(by_image[key]):  # the most confident on top
            (x, y, width, height), colour = item["bbox"], colours[item["category_id"]]
            label = f"{names[item['category_id']]} {item['score']:.2f}"
            draw.rectangle((x, y, x + width, y + height), outline=colour)
            draw.text((x + 2, y), label, "white", font, stroke_width=1, stroke_fill="black")
        stem = re.sub(r"[^\w.-]", "_", Path(images[key]["file_name"]).stem)[:100]
        with atomic_path(out / f"{number:05d}_{stem}.jpg") as temporary:
            picture.save(temporary, "JPEG", quality=90)
    count = sum(map(len, by_image.values()))
    say(f"{out} has {len(ids)} pictures, with {count} detections that score {min_score} or more.")
