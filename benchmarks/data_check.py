"""Time and memory of ``loco check-data`` on generated sets, up to the size of COCO."""

import argparse
import itertools
import json
import random
import re
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from PIL import Image, ImageEnhance, ImageOps

from benchmarks.timed_command import timed_loco
from locodet.common.json_files import write_json
from locodet.data.fields import numbered
from locodet.data.images.decoding import read_rgb
from locodet.data.layout import find_split

COCO_IMAGES = {"train": 118_287, "val": 5_000}
_SHRINK = 4  # from the sides of a photo to those of a collage


def write_repeated(
    source: Path, root: Path, share: float, images: dict[str, int] = COCO_IMAGES
) -> None:
    """Each image is a link under a new name, with a copy of its annotations."""
    (root / "annotations").mkdir(parents=True)
    for role, count in images.items():
        split = find_split(source, role)
        content = json.loads(split.annotation_file.read_bytes())
        originals = content["images"]
        objects = {
            o["id"]: [a for a in content["annotations"] if a["image_id"] == o["id"]]
            for o in originals
        }
        content.update(images=[], annotations=[])
        (root / role).mkdir()
        for key in range(round(share * count)):
            original = originals[key % len(originals)]
            (root / role / f"{key}.jpg").symlink_to(
                (split.image_folder / original["file_name"]).resolve()
            )
            content["images"].append({**original, "id": key, "file_name": f"{key}.jpg"})
            for item in objects[original["id"]]:
                number = len(content["annotations"]) + 1
                content["annotations"].append({**item, "id": number, "image_id": key})
        (root / f"annotations/{role}.json").write_text(json.dumps(content))


def write_collages(source: Path, root: Path, share: float) -> int:
    """Write distinct small images, each with the polygons of one of the source's at its scale.

    Every tenth validation image is a mirrored and brightened copy. Returns how many those are.
    """
    split, rng = find_split(source, "train"), random.Random(0)
    content = json.loads(split.annotation_file.read_bytes())
    photos = [read_rgb(split.image_folder / i["file_name"]).reduce(2) for i in content["images"]]
    objects = defaultdict(list)
    for item in content["annotations"]:
        if not item["iscrowd"] and min(item["bbox"][2:]) > 2 * _SHRINK:
            polygons = [[value / _SHRINK for value in part] for part in item["segmentation"]]
            small = {"bbox": [value / _SHRINK for value in item["bbox"]], "segmentation": polygons}
            objects[item["image_id"]].append({"category_id": item["category_id"], **small})
    (root / "annotations").mkdir(parents=True)
    copies = 0
    for role, count in COCO_IMAGES.items():
        (root / role).mkdir()
        images = []
        for key in range(round(share * count)):
            original = content["images"][key % len(photos)]
            size = original["width"] // _SHRINK, original["height"] // _SHRINK
            if role == "val" and key % 10 == 0:
                image, copies = ImageOps.mirror(read_rgb(root / f"train/{key}.jpg")), copies + 1
                image = ImageEnhance.Brightness(image).enhance(1.2)
            else:
                image = _collage(photos, size, rng)
            image.save(root / role / f"{key}.jpg")
            record = {"file_name": f"{key}.jpg", "width": size[0], "height": size[1]}
            images.append((record, objects[original["id"]]))
        write_json(root / f"annotations/{role}.json", {**content, **numbered(images)})
    return copies


def _collage(photos: list[Image.Image], size: tuple[int, int], rng: random.Random) -> Image.Image:
    """Nine random parts of random photos."""
    collage, (width, height) = Image.new("RGB", size), (side // 3 + 1 for side in size)
    for row, column in itertools.product(range(3), repeat=2):
        photo = rng.choice(photos)
        x, y = (
            rng.randrange(max(1, photo.width - width)),
            rng.randrange(max(1, photo.height - height)),
        )
        collage.paste(photo.crop((x, y, x + width, y + height)), (column * width, row * height))
    return collage


def check(root: Path) -> dict[str, float]:
    """The seconds and the peak gigabytes of a check from an empty cache, and what it finds."""
    done = timed_loco(root / ".cache", "check-data", root)
    found = re.search(r"(\d+) of the \d+ validation images share", done.output)
    if not found:
        raise SystemExit(done.output)
    return {"seconds": done.seconds, "peak": done.peak_gb, "shared": int(found[1])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="a small part of COCO")
    parser.add_argument("--shares", type=float, nargs="+", default=[0.1, 1], help="of COCO's size")
    args = parser.parse_args()
    measured, rows = [], []
    for share in args.shares:
        with tempfile.TemporaryDirectory() as folder:
            # In another process, since a child's peak memory starts from its parent's.
            with ProcessPoolExecutor(1) as pool:
                copies = pool.submit(write_collages, args.source, Path(folder), share).result()
            measured.append(own := {**check(Path(folder)), "share": share, "copies": copies})
        images = sum(round(share * count) for count in COCO_IMAGES.values())
        figures = [f"{own['seconds']:.0f}", f"{own['peak']:.2f}", str(copies), str(own["shared"])]
        rows.append([f"{images:,}", *figures])
    from benchmarks.measure import save_record  # not at the top: torch would count in the peak

    headings = ["Images", "Seconds", "Peak GB", "Copies in validation", "Reported as shared"]
    save_record("data_check", headings, rows, measured)


if __name__ == "__main__":
    main()
