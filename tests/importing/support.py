"""Known objects, and ways to write them down and read them back."""

import json
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from hypothesis import strategies as st
from PIL import Image
from pycocotools import mask as coco_mask

from locodet.data.annotations import read_annotations
from locodet.data.layout import find_split

NAMES = ["cat", "no", "жук"]
ROLES = ("train", "val")


@st.composite
def scenes(draw):
    """(width, height, objects). An object is (name, x, y, width, height), and none touch."""
    width, height = draw(st.integers(40, 60)), draw(st.integers(20, 39))
    objects = []
    for column in draw(st.sets(st.integers(0, 3), min_size=1)):
        x, y = 10 * column + draw(st.integers(0, 3)), draw(st.integers(0, 9))
        size = draw(st.integers(2, 6)), draw(st.integers(2, height - y))
        objects.append((draw(st.sampled_from(NAMES)), x, y, *size))
    return width, height, sorted(objects)


def data_sets():
    """Scenes by role and stem. The splits use the same stems."""
    split = st.dictionaries(st.sampled_from(["1", "a b", "x.v2"]), scenes(), min_size=1)
    return st.fixed_dictionaries(dict.fromkeys(ROLES, split))


def each_scene(data):
    for role, split in data.items():
        for stem, scene in split.items():
            yield role, stem, *scene


@contextmanager
def folders():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "src"), Path(folder, "out")


def write(path, content, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content), encoding)


def save(path, picture, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (Image.fromarray(picture) if isinstance(picture, np.ndarray) else picture).save(path, **options)


def photo(path, width=40, height=20, **options):
    save(path, Image.new("RGB", (width, height), "grey"), **options)


def outline(x, y, width, height):
    return [[x, y], [x + width, y], [x + width, y + height], [x, y + height]]


def content_of(out, role):
    return json.loads((out / "annotations" / f"{role}.json").read_text())


def all_objects(out):
    return [item for role in ROLES for item in content_of(out, role)["annotations"]]


def stems_of(out, role):
    return sorted(Path(image["file_name"]).stem for image in content_of(out, role)["images"])


def read_back(out, masks):
    """The data set as ``data_sets`` gives it. Each mask must fill its box and no more."""
    data = {}
    for role in ROLES:
        split = find_split(out, role)
        found = read_annotations(split.annotation_file, masks=False)
        names = {key: name for name, key in found.categories.items()}
        data[role] = {}
        for image in found.images:
            size = image["width"], image["height"]
            with Image.open(split.image_folder / image["file_name"]) as linked:
                assert linked.size == size
            objects = [
                (names[item["category_id"]], *(round(side, 2) for side in item["bbox"]))
                for item in found.annotations
                if item["image_id"] == image["id"]
            ]
            data[role][Path(image["file_name"]).stem] = (*size, sorted(objects))
        content = content_of(out, role)
        images = {image["id"]: image for image in content["images"]}
        for item in content["annotations"]:
            assert ("segmentation" in item) == masks
            if masks:
                mask, image = item["segmentation"], images[item["image_id"]]
                if isinstance(mask, list):
                    parts = coco_mask.frPyObjects(mask, image["height"], image["width"])
                    mask = coco_mask.merge(parts)
                assert coco_mask.toBbox(mask).tolist() == item["bbox"]
                assert coco_mask.area(mask) == item["area"] == item["bbox"][2] * item["bbox"][3]
    return data
