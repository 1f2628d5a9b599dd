"""A generated data set of rectangles, and ways to spoil it as real exports do."""

import json
import random

import numpy as np
from PIL import Image
from pycocotools import mask as coco_mask

WIDTH, HEIGHT = 96, 64


def squares(images, seed=0, role="train"):
    draw = random.Random(seed)
    content = {
        "images": [],
        "annotations": [],
        "categories": [{"id": 1, "name": "a"}, {"id": 2, "name": "b"}],
    }
    for image in range(1, images + 1):
        content["images"].append(
            {"id": image, "file_name": f"{role}{image}.png", "width": WIDTH, "height": HEIGHT}
        )
        for category in (1, 2):
            w, h = draw.randint(10, 24), draw.randint(10, 24)
            x, y = draw.randint(0, 47 - w) + 48 * (category - 1), draw.randint(0, HEIGHT - h)
            content["annotations"].append(
                {
                    "id": len(content["annotations"]) + 1,
                    "image_id": image,
                    "category_id": category,
                    "bbox": [x, y, w, h],
                    "segmentation": [[x, y, x + w, y, x + w, y + h, x, y + h]],
                    "area": w * h,
                    "iscrowd": 0,
                }
            )
    return content


def pixels_of(item):
    x, y, w, h = item["bbox"]
    pixels = np.zeros((HEIGHT, WIDTH), np.uint8)
    pixels[y : y + h, x : x + w] = 1
    return pixels


def compressed(pixels):
    counts = coco_mask.encode(np.asfortranarray(pixels))["counts"].decode()
    return {"size": [HEIGHT, WIDTH], "counts": counts}


def write_set(root, change=lambda content: None, save=None):
    """``change`` edits each annotation file, and ``save`` writes 8-bit grey pixels to a path."""
    (root / "annotations").mkdir(parents=True)
    for seed, (role, count) in enumerate([("train", 8), ("val", 4)]):
        content = squares(count, seed, role)
        (root / role).mkdir()
        for image in content["images"]:
            pixels = np.random.default_rng([seed, image["id"]]).integers(
                60, size=(HEIGHT, WIDTH), dtype=np.uint8
            )
            for item in content["annotations"]:
                if item["image_id"] == image["id"]:
                    pixels += pixels_of(item) * np.uint8(90 * item["category_id"])
            if save:
                image["file_name"] = save(pixels, root / role / image["file_name"]).name
            else:
                Image.fromarray(pixels).save(root / role / image["file_name"])
        change(content)
        (root / f"annotations/{role}.json").write_text(json.dumps(content))
    return root


def each(change):
    """Apply a change to every annotation. It returns the fields to replace."""

    def apply(content):
        for item in content["annotations"]:
            item.update(change(item))

    return apply


def corners(item):
    x, y, w, h = item["bbox"]
    return {"bbox": [x, y, x + w, y + h]}


def centres(item):
    x, y, w, h = item["bbox"]
    return {"bbox": [x + w / 2, y + h / 2, w, h]}


def fractions(values):
    return [value / (WIDTH, HEIGHT)[index % 2] for index, value in enumerate(values)]


def without_mask(item):
    return {"segmentation": []}


def perfect_detections(content):
    return [{**item, "score": 0.9} for item in content["annotations"]]
